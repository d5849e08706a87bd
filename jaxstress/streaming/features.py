"""One slice of resampled samples per sensor, to a row of features."""

from collections.abc import Sequence
from functools import cache
from itertools import accumulate, islice
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxstress.dsp.resample import Samples
from jaxstress.features import stream
from jaxstress.features.extract import extractor_of
from jaxstress.features.kinds.builtin import helper_places
from jaxstress.features.kinds.kind import Kind
from jaxstress.features.screening import unmarked
from jaxstress.inference.model import Model
from jaxstress.settings.flat import feature_set
from jaxstress.streaming.stepper import Stepper

# By sensor: its own features' state, and its window if the model takes windowed ones.
FeatureState = tuple[list[stream.State], list[np.ndarray]]


class FeatureStepper:
    """All of a model's sensors in one call, worn or not, so one that joins compiles nothing."""

    def __init__(self, model: Model) -> None:
        features = feature_set(model.settings)
        self._extractors = [extractor_of(features, sensor.kind) for sensor in model.sensors]
        self._picks = [
            np.array(model.pick(sensor.name, each.features))
            for sensor, each in zip(model.sensors, self._extractors, strict=True)
        ]
        kinds = tuple(each.kind for each in self._extractors)
        look_backs_s = tuple(each.look_back_s for each in self._extractors)
        self._edges = [0, *accumulate(map(len, map(stream.layout, kinds, look_backs_s)))]
        self._gaps = [np.full(kind.slice_shape, np.nan) for kind in kinds]
        self._windows = [each.init() for each in self._extractors]
        helpers = helper_places({sensor.name: sensor.kind for sensor in model.sensors})
        self._stepper = _stepper(kinds, helpers, look_backs_s).fork()

    @property
    def state(self) -> FeatureState:
        return self._stepper.state, [*map(np.array, jax.tree.leaves(self._windows))]

    @state.setter
    def state(self, state: FeatureState) -> None:
        self._stepper.state = state[0]
        self._windows = jax.tree.unflatten(
            jax.tree.structure(self._windows), map(np.array, state[1])
        )

    def __call__(
        self, slices: Sequence[Samples | None]
    ) -> tuple[Float[np.ndarray, " column"], Bool[np.ndarray, " sensor"], list[float]]:
        """Features in their units, NaN where missing, which sensors gave any, and their signs."""
        given = (gap if s is None else s for s, gap in zip(slices, self._gaps, strict=True))
        samples, outside = zip(*map(unmarked, given), strict=True)
        row, parts = self._stepper(np.concatenate(samples, axis=None, dtype=np.float32)), []
        present, stepped, signs = row[-len(slices) :] > 0, iter(row[self._edges[-1] :].tolist()), []
        for index, each in enumerate(self._extractors):
            streamed = row[None, self._edges[index] : self._edges[index + 1]]
            self._windows[index], rows = each.step(
                self._windows[index], [samples[index][None]], streamed, present[index, None]
            )
            parts.append(rows[0][self._picks[index]])
            signs += [*islice(stepped, 1 + len(each.kind.signs)), *outside[index].tolist()]
        return np.concatenate(parts), present, signs


@cache
def _stepper(
    kinds: tuple[Kind, ...], helpers: tuple[int | None, ...], look_backs_s: tuple[float, ...]
) -> Stepper:
    """At its first state. Fork it."""
    *edges, size = accumulate(kind.slice_samples * kind.channels for kind in kinds)

    def step(states: list[stream.State], packed: Float[Array, " input"]) -> tuple[Any, Array]:
        parts = zip(kinds, jnp.split(packed, edges), strict=True)
        slices = [part.reshape(kind.slice_shape) for kind, part in parts]
        states, values, present, signs = stream.step_all(
            kinds, helpers, look_backs_s, states, slices
        )
        return states, jnp.concatenate([values, signs, present])

    return Stepper(step, [*map(stream.init, kinds, look_backs_s)], size)
