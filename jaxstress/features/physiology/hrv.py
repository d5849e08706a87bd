"""Intervals between beats, and heart-rate variability, for any sensor that finds beats.

Only normal intervals count. In `ecg` and `ibi`, those last 0.7 to 1.3 times the median of the
intervals around them, and 2 s at most. The measures are missing unless there are three or more, and
they fill half of the time in the look-back that gaps leave for them. For `hr_mean` and `nn_mean`,
15% will do. `rmssd` and `pnn50` also need the gaps to let 25% of the pairs of intervals through. A
band needs a look-back of several of its periods, so ULF is rough even at 60 s, and at 6 s no band
is resolved.

Measures:
    hr_mean: The mean beat-to-beat heart rate.
    hr_sd: Its SD.
    nn_mean: The mean interval.
    nn_sd: Its SD (SDNN).
    rmssd: The root mean square of the differences between adjacent intervals.
    nn50: The number of those differences above 50 ms.
    pnn50: Their share.
    tinn: The base of the triangle that best fits the histogram of intervals.
    ulf_power, lf_power, hf_power, uhf_power: The variance of the intervals at 0.01–0.04, 0.04–0.15,
        0.15–0.4 and 0.4–1 Hz, up to half the heart rate.
    total_power: The sum of the four bands.
    ulf_relative, lf_relative, hf_relative, uhf_relative: Each band's share of that sum.
    lf_hf_ratio: LF over HF.
    lf_normalised, hf_normalised: Their shares of LF + HF.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxstress.dsp import masked, spectra
from jaxstress.dsp.masked import Masked, all_valid_if
from jaxstress.features.gaps import FEW_GAPS, Gaps, extrapolate
from jaxstress.features.kind import Measure, Over, Recent, within
from jaxstress.features.schema import HISTORY_SLICES, SLICE_S

BANDS = ("ulf", "lf", "hf", "uhf")
BAND_EDGES_HZ = (0.01, 0.04, 0.15, 0.4, 1.0)
# An interval outside these multiples of its neighbours' median is ectopic, or a beat was missed.
NORMAL_RATIOS = (0.7, 1.3)
LONGEST_S = 2.0
MIN_INTERVALS = 3
# The share of the time that normal intervals must fill: for their mean, and for their variability.
MIN_COVERAGE, MIN_VARIABILITY_COVERAGE = 0.15, 0.5
# Where gaps let fewer pairs of intervals through, those are only the shortest.
MIN_SEEN_PAIRS = 0.25
HISTOGRAM_BIN_MS = 1000 / 128

_SPECTRAL = (
    *(Measure(f"{band}_power", "ms²", (60,), 20.0) for band in BANDS),
    Measure("total_power", "ms²", (60,), 20.0),
    *(Measure(f"{band}_relative", "1", (60,)) for band in BANDS),
    Measure("lf_hf_ratio", "1", (60,), 0.1),
    Measure("lf_normalised", "1", (60,)),
    Measure("hf_normalised", "1", (60,)),
)
MEASURES = (
    Measure("hr_mean", "bpm", (60,)),
    Measure("hr_sd", "bpm", (60,), 1.0),
    Measure("nn_mean", "ms", (60,)),
    Measure("nn_sd", "ms", (60,), 10.0),
    Measure("rmssd", "ms", (60,), 10.0),
    Measure("nn50", "1", (60,), over=Over.MINUTE),
    Measure("pnn50", "%", (60,)),
    Measure("tinn", "ms", (60,), 20.0, needs=FEW_GAPS),
    *(each._replace(needs=FEW_GAPS, over=Over.LONG_SPAN) for each in _SPECTRAL),
)


class Intervals(NamedTuple):
    """By beat: its time from the slice's start, the interval that it ends, and how much longer
    that is than the one before. `normal` and `successive` say which of those two count."""

    time_s: Float[Array, "*beat"]
    length_ms: Float[Array, "*beat"]
    change_ms: Float[Array, "*beat"]
    normal: Bool[Array, "*beat"]
    successive: Bool[Array, "*beat"]


def no_beat() -> Intervals:
    """A last beat so long ago that no normal interval starts at it."""
    zero, false = jnp.zeros((), jnp.float32), jnp.zeros((), bool)
    return Intervals(zero - SLICE_S, zero, zero, false, false)


def link_beats(
    last: Intervals, beats: Masked, shortest_s: Array, longest_s: Array
) -> tuple[Intervals, Intervals]:
    """Join each beat of a slice to the one before. Return the last beat, and the intervals.

    The bounds of a normal interval may differ from beat to beat.
    """
    # Slot 0 stands for the last beat of earlier slices.
    latest = jnp.append(0, masked.latest_valid(beats.valid))

    def preceding(carried: Array, values: Array) -> Array:
        return jnp.append(carried, values)[latest[:-1]]

    length_s = beats.value - preceding(last.time_s, beats.value)
    normal = beats.valid & (length_s >= shortest_s) & (length_s <= longest_s)
    intervals = Intervals(
        time_s=beats.value,
        length_ms=1000 * length_s,
        change_ms=1000 * length_s - preceding(last.length_ms, 1000 * length_s),
        normal=normal,
        successive=normal & preceding(last.normal, normal),
    )
    last = Intervals(*(jnp.append(*pair)[latest[-1]] for pair in zip(last, intervals, strict=True)))
    return last._replace(time_s=jnp.maximum(last.time_s - SLICE_S, -SLICE_S)), intervals


def measure(
    history: Intervals, recent: Recent, usable: Recent, gaps: Gaps, margin_beats: float
) -> dict[str, Masked]:
    """Measure HRV, if normal intervals fill enough of what gaps leave of the `usable` slices.

    To find an interval, the sensor needs an unbroken signal for `margin_beats` more than it lasts.
    """
    normal, successive = within(history.normal, recent), within(history.successive, recent)
    length_ms, change_ms = history.length_ms.ravel(), history.change_ms.ravel()
    series = jnp.stack([masked.ratio(jnp.float32(60_000), length_ms), length_ms])
    hr_mean, nn_mean = masked.mean(series, normal)
    hr_sd, nn_sd = masked.deviation(series, normal)
    ages_s = find_ages_s(history)
    nyquist_hz = masked.ratio(jnp.float32(500), nn_mean)
    swings_ms = length_ms
    if len(recent) > HISTORY_SLICES:
        # Over a whole condition the rate drifts, which would spill into every band.
        swings_ms = spectra.detrend(length_ms, ages_s, normal)
    span_s = SLICE_S * len(recent)
    powers = spectra.band_variances(swings_ms, ages_s, normal, BAND_EDGES_HZ, nyquist_hz, span_s)
    large = jnp.abs(change_ms) > 50
    of_lengths = {"hr_sd": hr_sd, "nn_sd": nn_sd, "tinn": triangle_width_ms(length_ms, normal)}
    of_changes = {
        "rmssd": masked.root(masked.mean(change_ms**2, successive)),
        "pnn50": 100 * masked.mean(large, successive),
    }
    count, usable = normal.sum(), usable & recent
    one_s, pair_s = (max(beats + margin_beats, 0) * nn_mean / 1000 for beats in (1, 2))
    signal_s = SLICE_S * usable.sum() * gaps.share_of_time(one_s, usable)
    some, enough = (
        (count >= MIN_INTERVALS) & (count * nn_mean / 1000 >= least * signal_s)
        for least in (MIN_COVERAGE, MIN_VARIABILITY_COVERAGE)
    )
    paired = enough & successive.any() & (gaps.share_of_signal(pair_s, recent) >= MIN_SEEN_PAIRS)
    nn50 = Masked(masked.total(large, successive), paired)
    return {
        **all_valid_if(some, {"hr_mean": hr_mean, "nn_mean": nn_mean}),
        **all_valid_if(enough, of_lengths | _name_bands(powers)),
        **all_valid_if(paired, of_changes),
        "nn50": extrapolate(nn50, gaps.share_of_time(pair_s, recent)),
    }


def find_ages_s(history: Intervals) -> Float[Array, " beat"]:
    """The time from each beat of a history to its end, flattened."""
    starts_s = SLICE_S * np.arange(len(history.time_s), 0, -1, dtype=np.float32)
    return (starts_s[:, None] - history.time_s).ravel()


def heart_rate(history: Intervals, recent: Recent) -> Masked:
    """Beats a minute, from the mean normal interval. It suits short look-backs too."""
    normal = within(history.normal, recent)
    mean_ms = masked.mean(history.length_ms.ravel(), normal)
    return Masked(masked.ratio(jnp.float32(60_000), mean_ms), normal.sum() >= MIN_INTERVALS)


def signs(intervals: Intervals) -> dict[str, Array]:
    """A slice's heart rate, or zero if it has no normal interval, and its `coverage`."""
    mean_ms = masked.mean(intervals.length_ms, intervals.normal)
    return {"rate_bpm": masked.ratio(jnp.float32(60_000), mean_ms), **coverage(intervals)}


def coverage(intervals: Intervals) -> dict[str, Array]:
    """The sign `beats`: the length of the normal intervals that end in a slice, over its own."""
    return {"beats": masked.total(intervals.length_ms, intervals.normal) / (1000 * SLICE_S)}


def _name_bands(powers: Float[Array, " band"]) -> dict[str, Array]:
    power, total = dict(zip(BANDS, powers, strict=True)), powers.sum()
    return {
        **{f"{band}_power": power[band] for band in BANDS},
        **{f"{band}_relative": masked.ratio(power[band], total) for band in BANDS},
        "total_power": total,
        "lf_hf_ratio": masked.ratio(power["lf"], power["hf"]),
        "lf_normalised": masked.ratio(power["lf"], power["lf"] + power["hf"]),
        "hf_normalised": masked.ratio(power["hf"], power["lf"] + power["hf"]),
    }


def triangle_width_ms(length_ms: masked.Values, valid: masked.Valid) -> Float[Array, ""]:
    """TINN: the base of the triangle that best fits the histogram, with its apex at the mode.

    The squared error is a sum over the two sides, so each is fitted alone, up to half a second.
    """
    reach, bins = 64, 256
    index = (length_ms / HISTOGRAM_BIN_MS).astype(int) + reach
    counts = jnp.zeros(bins + 2 * reach, length_ms.dtype).at[index].add(valid.astype(jnp.float32))
    mode, distance = counts.argmax(), np.arange(1, reach + 1)
    sides = counts[mode + np.stack([-distance, distance])]
    slopes = np.maximum(0, 1 - distance / distance[:, None]).astype(np.float32)
    errors = ((sides[:, None] - counts[mode] * slopes) ** 2).sum(-1)
    return HISTOGRAM_BIN_MS * (errors.argmin(-1) + 1).sum()
