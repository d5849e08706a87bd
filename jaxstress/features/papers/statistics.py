"""Statistics of short series: NaN where undefined, with no warning, and quicker than SciPy's."""

import math

import numpy as np
from jaxtyping import Bool, Float, Int

Series = Float[np.ndarray, " sample"]
Signals = Float[np.ndarray, "window sample"]
Known = Bool[np.ndarray, " sample"]  # the samples that are no bridge across a gap
Named = dict[str, float]

# A spread below this share of the values is rounding error.
_RESOLUTION = 1e-9


def ratio(above: float, below: float) -> float:
    return above / below if below else math.nan


def mean_and_sd(name: str, values: Series) -> Named:
    """The mean, and the SD that divides by the number of values."""
    if not len(values):
        return {f"{name}mean": math.nan, f"{name}sd": math.nan}
    mean = values.sum() / len(values)
    return {f"{name}mean": mean, f"{name}sd": rms(values - mean)}


def summary(name: str, values: Series) -> Named:
    low, high = (values.min(), values.max()) if len(values) else (math.nan, math.nan)
    return mean_and_sd(name, values) | {f"{name}min": low, f"{name}max": high}


def shape(name: str, values: Series) -> Named:
    """Skewness and excess kurtosis."""
    scores = _scores(values)
    squares = scores * scores
    return {
        f"{name}skewness": squares @ scores / len(values),
        f"{name}kurtosis": squares @ squares / len(values) - 3,
    }


def rms(values: Series) -> float:
    return math.sqrt(values @ values / len(values))


def slope(values: Series) -> float:
    """The slope of the least-squares line, per sample."""
    time = np.arange(len(values)) - (len(values) - 1) / 2
    return ratio(float(time @ (values - values[0])), float(time @ time))


def time_correlation(values: Series) -> float:
    return _scores(values) @ _scores(np.arange(float(len(values)))) / len(values)


def find_breaks(known: Known, longest: float) -> Int[np.ndarray, "gap 2"]:
    """The first and the after-last sample of each gap of over `longest` samples."""
    edges = np.flatnonzero(np.diff(~known, prepend=False, append=False)).reshape(-1, 2)
    return edges[edges[:, 1] - edges[:, 0] > longest]


def _scores(values: Series) -> Series:
    centred = values - values.sum() / len(values)
    sd = rms(centred)
    return centred / (sd if sd > _RESOLUTION * abs(values[0]) else math.nan)
