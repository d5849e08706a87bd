"""From features in their units to a model's inputs: the same on the host, live and in an export."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import chex
import numpy as np
from jaxtyping import ArrayLike, Float

from jaxstress.errors import InputError
from jaxstress.features.schema import Sensor

Values = Float[ArrayLike, "*batch column"]


class Baseline(NamedTuple):
    """A person's features at rest, on the log scale: their `mean`, and for z-scores their `sd`.

    Example:
        >>> Baseline.from_flat(np.array([2.0, 3.0, 0.5, 0.5]), columns=2)
        Baseline(mean=array([2., 3.]), sd=array([0.5, 0.5]))
    """

    mean: Any
    sd: Any = None

    @classmethod
    def from_flat(cls, vector: Any, columns: int) -> "Baseline":
        """From the `[statistic]` that `measure_baseline` gives for a model of so many columns."""
        return cls(*vector.reshape(-1, columns))

    def flat(self) -> Float[np.ndarray, "*batch statistic"]:
        """The means, and after them any SDs."""
        return np.concatenate([each for each in self if each is not None], axis=-1)


class Signals(NamedTuple):
    """The inputs of a network on raw samples: a pytree with the same leading axes in each leaf.

    Attributes:
        features: `[*slice, column]`, as any other network takes them.
        samples: By sensor, `[*slice, sample, channel]` at its kind's rate, with NaN for gaps.
    """

    features: Any
    samples: dict[str, Any]


def check_flat(baseline: Any, size: int) -> None:
    """Refuse an array that is not a flat baseline of so many numbers, in NumPy or JAX."""
    if baseline.shape != (size,) or baseline.dtype.kind not in "iuf":
        raise InputError(
            f"The baseline has shape {baseline.shape} and type {baseline.dtype}, but the model "
            f"needs {size} numbers. Take them from measure_baseline."
        )


def to_model_inputs(
    values: Values, sensors: Sequence[Sensor], baseline: Baseline | None = None
) -> Any:
    """Features as a network takes them, in NumPy or JAX: on their log scales, less any baseline.

    Args:
        values: `[*batch, column]` in their units, NaN where missing.
        sensors: The `sensors` of a `State` or of a `Model`.
        baseline: Without one, the features that need one become NaN.

    Example:
        >>> state = jaxstress.features.init({"skin": "temp"})
        >>> to_model_inputs(np.ones(7), state.sensors).round(1)
        array([1. , 5.3, 1. , 1. , 3.7, 3. , 3. ])
    """
    if baseline is None:
        hidden = [feature.needs_baseline for sensor in sensors for feature in sensor.features]
        baseline = Baseline(np.where(hidden, np.nan, 0).astype(np.float32))
    change = compress(values, sensors) - baseline.mean
    return change if baseline.sd is None else change / baseline.sd


def compress(values: Any, sensors: Sequence[Sensor]) -> Any:
    """The values with each feature's `log_scale` applied."""
    scales = [feature.log_scale or 0 for sensor in sensors for feature in sensor.features]
    chex.assert_shape(values, (..., len(scales)))
    xp, scale = values.__array_namespace__(), np.array(scales, np.float32)
    return xp.where(scale > 0, xp.arcsinh(values / np.where(scale > 0, scale, 1)), values)
