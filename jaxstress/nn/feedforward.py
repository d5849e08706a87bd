"""The bases of networks that decide from one slice's features, or from a window of raw samples."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxstress.features.kinds import KINDS
from jaxstress.features.schema import SLICE_S
from jaxstress.features.transform import Signals
from jaxstress.nn.layers import Noise, perturbation
from jaxstress.nn.network import Columns, Network, Output, Presence, Present

Earlier = dict[str, Float[Array, "_slice _sample _channel"]]


class Memoryless(Network):
    """A `Network` without a cache. A subclass writes `decide`.

    Example:
        >>> class Linear(Memoryless):
        ...     @flax.linen.compact
        ...     def decide(self, sensors, present, noise):
        ...         return Output(flax.linen.Dense(self.classes)(jnp.concatenate(sensors, 1)))
        >>> jaxstress.check_network(Linear)
    """

    _adds_noise = True

    def decide(
        self, sensors: list[Float[Array, "batch _width"]], present: Present, noise: Noise | None
    ) -> Output:
        """From each sensor's z-scores, zero where it is absent. `noise` is None out of training."""
        raise NotImplementedError(f"{type(self).__name__} must define decide")

    @property
    def reach(self) -> int:
        return 1

    def init_cache(self) -> tuple[()]:
        return ()

    def step(self, cache: tuple[()], inputs: Columns, present: Present) -> tuple[tuple[()], Output]:
        return cache, self.parallel(inputs, present, None)

    def parallel(self, inputs: Columns, present: Present, noise: Noise | None) -> Output:
        scores, batch = self.scale(inputs, present), present.shape[:-1]
        if noise is not None:
            scores += perturbation(noise, scores.shape).T * present[..., self.owns.argmax(0)]
        sensors = jnp.split(scores.reshape(-1, sum(self.widths)), np.cumsum(self.widths)[:-1], 1)
        output = self.decide(sensors, present.reshape(-1, len(self.widths)), noise)
        return jax.tree.map(lambda leaf: leaf.reshape(*batch, *leaf.shape[1:]), output)


class Windowed(Network):
    """A `Network` whose inputs are `features.Signals`. A subclass writes `decide_windows`.

    Train it with the setting `features="samples"`. Its cache is the samples of the last slices.

    Attributes:
        kinds: Each sensor's name and kind, in the order of their names.
        window_s: The seconds that a decision sees, up to the end of its slice.

    Example:
        >>> class Spread(Windowed):
        ...     window_s: float = 15
        ...
        ...     @flax.linen.compact
        ...     def decide_windows(self, windows, present, noise):
        ...         spreads = jnp.hstack([jnp.nanstd(each, 1) for each in windows.values()])
        ...         return Output(flax.linen.Dense(self.classes)(jnp.nan_to_num(spreads)))
        >>> jaxstress.check_network(Spread(2, widths=(3,), kinds=(("wrist_eda", "eda"),)))
    """

    kinds: tuple[tuple[str, str], ...] = (("eda", "eda"), ("temp", "temp"))
    window_s: float = SLICE_S

    _adds_noise = True

    def decide_windows(
        self,
        windows: dict[str, Float[Array, "batch _sample _channel"]],
        present: Bool[Array, "batch sensor"],
        noise: Noise | None,
    ) -> Output:
        """From each sensor's samples at its kind's rate, NaN in gaps and where it is absent."""
        raise NotImplementedError(f"{type(self).__name__} must define decide_windows")

    @property
    def lead(self) -> int:
        return math.ceil(self.window_s / SLICE_S) - 1

    @property
    def reach(self) -> int:
        return self.lead + 1

    def blank_inputs(self) -> Signals:
        samples = {name: np.zeros(KINDS[kind].slice_shape, np.float32) for name, kind in self.kinds}
        return Signals(super().blank_inputs(), samples)

    def init_cache(self) -> Earlier:
        blank = self.blank_inputs().samples
        return jax.tree.map(
            lambda one: jnp.full((self.lead, *one.shape), jnp.nan, one.dtype), blank
        )

    def step(self, cache: Earlier, inputs: Signals, present: Present) -> tuple[Earlier, Output]:
        newest = self._mask(inputs.samples, present)
        joined = jax.tree.map(lambda old, new: jnp.concatenate([old, new[None]]), cache, newest)
        output = self._decide(jax.tree.map(lambda each: each[None], joined), present[None], None)
        return jax.tree.map(lambda each: each[1:], joined), jax.tree.map(lambda a: a[0], output)

    def parallel(self, inputs: Signals, present: Presence, noise: Noise | None) -> Output:
        # The features' scaler tells the pipeline when a sensor is unfamiliar.
        self.scale(inputs.features[0, 0], present[0, 0])
        (sequences, slices, sensors), given = present.shape, inputs.features.shape[1]
        worn = jnp.pad(present, [(0, 0), (given - slices, 0), (0, 0)], constant_values=True)
        places = np.arange(slices)[:, None] + np.arange(self.reach)

        def cut_windows(samples: Array) -> Array:
            before = [(0, 0), (self.lead + slices - given, 0), (0, 0), (0, 0)]
            padded = jnp.pad(samples, before, constant_values=jnp.nan)
            return jax.lax.collapse(padded[:, places], 0, 2)

        windows = jax.tree.map(cut_windows, self._mask(inputs.samples, worn))
        output = self._decide(windows, present.reshape(-1, sensors), noise)
        return jax.tree.map(lambda leaf: leaf.reshape(sequences, slices, *leaf.shape[1:]), output)

    def fit_scaler(self, inputs: Signals, present: Present) -> None:
        super().fit_scaler(inputs.features, present)

    def trim(self, slices: Float[Array, "batch slice sample channel"]) -> Array:
        """Join a window's slices end to end, and keep its last `window_s`."""
        count = round(self.window_s / SLICE_S * slices.shape[2])
        return jax.lax.collapse(slices, 1, 3)[:, -count:]

    def _decide(self, slices: dict[str, Array], present: Array, noise: Noise | None) -> Output:
        """Call `decide_windows` on `[batch, slice, sample, channel]`."""
        windows = self._mask(jax.tree.map(self.trim, slices), present)
        return self.decide_windows(windows, present, noise)

    def _mask(self, samples: dict[str, Array], present: Array) -> dict[str, Array]:
        """Put NaN for the samples of absent sensors."""
        return {
            name: jnp.where(present[..., place, None, None], samples[name], jnp.nan)
            for place, (name, _) in enumerate(self.kinds)
        }
