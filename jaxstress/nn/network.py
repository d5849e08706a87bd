"""What every network is: a Flax module that reads slices in order, and carries a cache."""

from functools import lru_cache, partial
from numbers import Integral
from typing import Any, ClassVar, NamedTuple

import chex
import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Shaped

from jaxstress.errors import InputError
from jaxstress.features.schema import Z_LIMIT
from jaxstress.nn.layers import Noise, perturbation

Variables = dict[str, Any]
# As a rule `[*batch, column]`. Else a pytree like `blank_inputs`, with the batch's axes in front.
Inputs = Any
Columns = Float[Array, "*batch column"]
BySlice = Shaped[Array, "sequence slice"]
# Which sensors are worn: in any batch, and in whole sequences.
Present = Bool[Array, "*batch sensor"]
Presence = Bool[Array, "sequence slice sensor"]
# The collection and the name under which saved models hold the scaler.
_SCALER = ("scaler", "scaler")
# The collection for what a network works out from its weights before many steps. It is never saved.
PREPARED = "prepared"


class Output(NamedTuple):
    """What a network gives for each slice. Only `logits` is needed.

    Attributes:
        logits: Of the decision. For the stress index, there is one "class".
        branches: The logits of each sensor's own head.
        embeddings: What the heads see. A network that gives them can be trained with DANN.
        attention: BCSA's weights, from `step` only. Index 0 is the newest slice.
        heads: Any further outputs, as a pytree, for a loss of your own.
    """

    logits: Float[Array, "*batch class"]
    branches: Float[Array, "*batch sensor class"] | None = None
    embeddings: Float[Array, "*batch sensor embed"] | None = None
    attention: Float[Array, "*batch module sensor source head query key"] | None = None
    heads: Any = None


class Network(nn.Module):
    """A causal model of slices. A subclass writes `init_cache` and `step`.

    The inputs are all sensors' features side by side, NaN where one is missing: pass them through
    `scale` first. `present` says which sensors are worn. A slice with no sensor must leave an empty
    cache empty. `check_network` tests these laws. To take any other pytree of inputs, override
    `blank_inputs`, as `Windowed` does.

    Attributes:
        classes: The number of logits.
        widths: How many columns each sensor has.

    Example:
        >>> class Smoothed(Network):
        ...     def init_cache(self):
        ...         return jnp.zeros(sum(self.widths))
        ...
        ...     @flax.linen.compact
        ...     def step(self, cache, inputs, present):
        ...         cache = 0.8 * cache + 0.2 * self.scale(inputs, present)
        ...         return cache, Output(flax.linen.Dense(self.classes)(cache))
        >>> network, inputs = Smoothed(classes=2, widths=(3, 4)), jnp.ones((8, 20, 7))
        >>> variables = network.init(jax.random.key(0), inputs)
        >>> network.apply(variables, inputs).logits.shape
        (8, 20, 2)
    """

    classes: int
    widths: tuple[int, ...]

    # Whether `parallel` puts the noise on its own z-scores, which is faster.
    _adds_noise: ClassVar[bool] = False

    def __post_init__(self) -> None:
        if not isinstance(self.classes, Integral):
            raise InputError(f"classes is the number of logits, not {self.classes!r}.")
        super().__post_init__()

    def blank_inputs(self) -> Inputs:
        """One slice's inputs as zeros, which show their structure and their shapes."""
        return np.zeros(sum(self.widths), np.float32)

    def init_cache(self) -> Any:
        """The memory before the first slice: a pytree of arrays whose shapes never change."""
        raise NotImplementedError(f"{type(self).__name__} must define init_cache")

    def step(self, cache: Any, inputs: Inputs, present: Present) -> tuple[Any, Output]:
        """Take in one slice, whose `present` is `[sensor]`, and return the new cache and output.

        In training, and only then, `self.has_rng("dropout")`. No collection can be changed here.
        """
        raise NotImplementedError(f"{type(self).__name__} must define step")

    def __call__(
        self, inputs: Inputs, present: Presence | None = None, noise: Noise | None = None
    ) -> Output:
        """Whole sequences, each from an empty cache. This equals scanning `step`.

        Args:
            inputs: `[sequence, slice, column]`, NaN where missing. They may begin with `lead` more
                slices than `present` has.
            present: `[sequence, slice, sensor]`, true for those that are worn. By default, those
                with any feature, or with other inputs than features, all.
            noise: Give it in training only.
        """
        check_inputs(self, "sequence, slice, ", inputs, (None, None))
        inputs = jax.tree.map(jnp.asarray, inputs)
        sequences, slices = jax.tree.leaves(inputs)[0].shape[:2]
        is_flat = isinstance(inputs, Array)
        if present is None:
            worn = (jnp.isfinite(inputs)[..., None, :] & self.owns).any(-1) if is_flat else True
            present = jnp.broadcast_to(worn, (sequences, slices, len(self.widths)))
        shape = (sequences, {slices, slices - self.lead}, len(self.widths))
        check_axes("present", "sequence, slice, sensor", present, shape)
        if noise is not None and noise.key is None:
            noise = noise._replace(key=self.make_rng("dropout"))
        if noise is not None and not self._adds_noise:
            inputs = self._add_noise(inputs, noise)
        return self.parallel(inputs, jnp.asarray(present), noise)

    def _add_noise(self, inputs: Inputs, noise: Noise) -> Inputs:
        """Sequences of features with noise on the scale of their z-scores. Other inputs stay."""
        if not (isinstance(inputs, Array) and self.has_variable(*_SCALER)):
            return inputs
        gain = self._scaler()["gain"]
        return inputs + perturbation(noise, inputs.shape).T / jnp.where(gain > 0, gain, 1)

    def parallel(self, inputs: Inputs, present: Presence, noise: Noise | None) -> Output:
        """The work of `__call__`. Override it to be faster than a scan, or for a batch norm."""
        if self.is_initializing():
            self.step(self.init_cache(), *take_rows((inputs, present), (0, 0)))
        network, variables = self.clone(parent=None), dict(self.variables)
        keys = {} if noise is None else {"dropout": jax.random.split(noise.key, present.shape[:2])}

        def one_slice(cache: Any, one: tuple[Array, Array, dict[str, Array]]) -> Any:
            return network.apply(variables, cache, *one[:2], method="step", rngs=one[2])

        scan = partial(jax.lax.scan, one_slice, network.apply(variables, method="init_cache"))
        return jax.vmap(scan)((inputs, present, keys))[1]

    @property
    def reach(self) -> int | None:
        """How many slices, the newest included, one output depends on. None is no bound."""
        return None

    @property
    def pinned(self) -> int:
        """How many of a stream's first slices every output depends on, beyond `reach`."""
        return 0

    @property
    def lead(self) -> int:
        """How many earlier slices `parallel` can take in, without the cost of their outputs."""
        return 0

    @property
    def sequence_slices(self) -> int:
        """How many slices a training sequence should have. 0 leaves that to the `reach`."""
        return 0

    @property
    def owns(self) -> Bool[np.ndarray, "sensor column"]:
        """Which columns belong to each sensor."""
        return np.repeat(np.eye(len(self.widths), dtype=bool), self.widths, axis=1)

    def scale(self, inputs: Columns, present: Present) -> Columns:
        """Z-scores of `[..., column]`, clipped at 6. Missing features and absent sensors are zero.

        The means and SDs are in the collection `scaler`. They are 0 and 1 until `fit_scaler`.
        """
        if not self.has_variable(*_SCALER):
            if not self.is_initializing():
                raise ValueError("The variables lack 'scaler'. Pass all that `init` returned.")
            ones = jnp.ones(sum(self.widths))
            self.put_variable(*_SCALER, {"mean": 0 * ones, "gain": ones})
        centred = jnp.where(self._usable(inputs, present), inputs - self._scaler()["mean"], 0)
        return jnp.clip(centred * self._scaler()["gain"], -Z_LIMIT, Z_LIMIT)

    def fit_scaler(self, inputs: Inputs, present: Present) -> None:
        """Take the means and SDs of `scale` from the slices where a sensor is `present`.

        A column that does not vary there becomes zero. `training.initialise` calls this.
        """
        if self.has_variable(*_SCALER):
            both = (inputs, self._usable(inputs, present))
            mean, gain = moments(*(each.reshape(-1, inputs.shape[-1]) for each in both))
            self.put_variable(*_SCALER, {"mean": mean, "gain": gain})

    def fit_validation(
        self, inputs: Inputs, present: Presence, targets: BySlice, scored: BySlice
    ) -> None:
        """After training, take what the network needs from the validation slices, if any."""

    def _prepare(self) -> None:
        """Fill the collection `PREPARED`, if `step` has a use for it."""

    def _scaler(self) -> dict[str, Float[Array, " column"]]:
        return self.get_variable(*_SCALER)

    def _usable(self, inputs: Columns, present: Present) -> Bool[Array, "*batch column"]:
        return jnp.isfinite(inputs) & present[..., self.owns.argmax(0)]


def scaler_of(variables: Variables) -> tuple[Array, Array] | None:
    """Each column's mean and 1 / SD in training. None if the network never scales."""
    scaler = variables.get(_SCALER[0], {}).get(_SCALER[1])
    return scaler and (scaler["mean"], scaler["gain"])


def moments(values: Any, used: Any) -> tuple[Any, Any]:
    """Each column's mean and 1 / SD over the `used` rows, in NumPy or JAX. 0 if it is constant."""
    xp = jnp if isinstance(used, jax.Array) else np
    count = xp.maximum(used.sum(0), 1)
    mean = xp.where(used, values, 0).sum(0) / count
    sd = xp.sqrt((xp.where(used, values - mean, 0) ** 2).sum(0) / count)
    varies = sd > 1e-5 * abs(mean) + 1e-12
    return mean, xp.where(varies, 1 / xp.where(varies, sd, 1), 0)


@lru_cache(maxsize=64)
def variable_shapes(network: Network) -> Variables:
    """The tree that `init` would make, with a shape and a type for each array. Do not change it."""
    return jax.eval_shape(lambda: network.init(jax.random.key(0), _blank_sequence(network)))


@lru_cache(maxsize=64)
def output_shapes(network: Network) -> Output:
    """The shapes of the output for one sequence of one slice."""
    return jax.eval_shape(network.apply, variable_shapes(network), _blank_sequence(network))


def _blank_sequence(network: Network) -> Inputs:
    return take_rows(network.blank_inputs(), (None, None))


def take_rows(inputs: Inputs, rows: Any) -> Inputs:
    """Index the leading axes of each array of a pytree."""
    return jax.tree.map(lambda leaf: leaf[rows], inputs)


def check_inputs(network: Network, axes: str, inputs: Inputs, batch: tuple[Any, ...]) -> None:
    """Refuse inputs that are not like `blank_inputs` behind the `batch`, whose `axes` are named."""
    chex.assert_trees_all_equal_structs(inputs, blank := network.blank_inputs())
    for leaf, one in zip(*map(jax.tree.leaves, (inputs, blank)), strict=True):
        own = "column" if one is blank else "..."
        check_axes("inputs", axes + own, leaf, (*batch, *one.shape))


def check_axes(name: str, axes: str, array: Any, shape: tuple[Any, ...]) -> None:
    """Refuse an array of another shape, with a message that names its axes."""
    hint = f"`{name}` must be [{axes}]. For further axes, use jax.vmap."
    chex.assert_shape(array, shape, custom_message=hint)
