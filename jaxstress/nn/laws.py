"""The laws that a network must keep, tried on random inputs with gaps."""

from functools import cached_property, partial
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from jaxstress.backend.xla import jit
from jaxstress.caches.check import Faults, compare, enforce, find_leaks, find_state_changes
from jaxstress.errors import InputError
from jaxstress.nn.layers import Noise
from jaxstress.nn.network import Network, Output, take_rows
from jaxstress.nn.stepping import init_cache, step, stream

SEQUENCES = 3
LEAD = 3


class _Probe:
    """A network with weights, and inputs in which sensors and single features go missing."""

    def __init__(self, network: Network) -> None:
        self.network, self.random = network, np.random.default_rng(0)
        self.noise: Any = partial(self.random.standard_normal, dtype=np.float32)
        slices = network.pinned + (network.reach or 0) + 12
        self.time = np.arange(slices)[:, None]
        self.cuts = (1, slices // 2)
        self.present = self.random.random((SEQUENCES, slices, len(network.widths))) > 0.3
        self.present[:, 0] = True
        self.inputs = jax.tree.map(self._draw_with_gaps, network.blank_inputs())
        self.read = np.transpose(self.present.any(-1))
        self._apply = jit(network.apply)

    def _draw_with_gaps(self, one: np.ndarray) -> np.ndarray:
        shape = (*self.present.shape[:2], *one.shape)
        return np.where(self.random.random(shape) > 0.1, self.noise(shape), np.nan)

    @cached_property
    def variables(self) -> dict[str, Any]:
        """Weights are moved off their first values, because a weight of zero can hide a fault."""
        fresh = jit(self.network.init)(jax.random.key(0), self.inputs, self.present)
        moved = jax.tree.map(lambda leaf: leaf + 0.1 * self.noise(leaf.shape), fresh["params"])
        return fresh | {"params": moved}

    def run(self, inputs: Any, present: np.ndarray) -> Float[np.ndarray, "class slice _"]:
        return np.asarray(self._apply(self.variables, inputs, present).logits).T

    @cached_property
    def output(self) -> Float[np.ndarray, "class slice sequence"]:
        return self.run(self.inputs, self.present)

    def run_redrawn(self, where: np.ndarray) -> Float[np.ndarray, "class slice sequence"]:
        """Run with new inputs for the `[sequence, slice, sensor]` that are marked."""
        where = np.broadcast_to(where, self.present.shape)

        def redraw(leaf: np.ndarray) -> np.ndarray:
            # Of other inputs than features, it is not known which sensor they belong to.
            is_row = leaf.shape[2:] == (sum(self.network.widths),)
            marked = where[..., self.network.owns.argmax(0)] if is_row else where.all(-1)
            return np.where(marked.T, self.noise(leaf.shape).T, leaf.T).T

        return self.run(jax.tree.map(redraw, self.inputs), self.present)


def _test_fixed_shapes(probe: _Probe) -> Faults:
    network, one = probe.network, take_rows((probe.inputs, probe.present), (0, 0))
    hash(network)  # it is a static argument of every compiled program
    before = jax.eval_shape(partial(init_cache, network), probe.variables)
    after, output = jax.eval_shape(partial(step, network), probe.variables, before, *one)
    yield from find_state_changes(before, after)
    if not isinstance(output, Output) or output.logits.shape != (network.classes,):
        yield f"`step` must give an Output with {network.classes} logits, not {output}"


def _test_finite_outputs(probe: _Probe) -> Faults:
    if not np.isfinite(probe.output).all():
        yield "it gives NaN or infinity; pass the inputs through `self.scale`"


def _test_streaming(probe: _Probe) -> Faults:
    scan = jit(jax.vmap(partial(stream, probe.network, probe.variables, None)))
    streamed = np.asarray(scan(probe.inputs, probe.present)[1].logits).T
    yield from compare("`parallel` differs from `step`", probe.output, streamed, probe.read)


def _test_absence(probe: _Probe) -> Faults:
    output = probe.run_redrawn(~probe.present)
    fault = "the inputs of absent sensors change the outputs; pass them through `self.scale`"
    yield from compare(fault, output, probe.output, probe.read)
    roll = partial(np.roll, shift=LEAD, axis=1)
    inputs, present = jax.tree.map(roll, (probe.inputs, probe.present))
    late = probe.run(inputs, present & (probe.time >= LEAD))[:, LEAD:]
    remedy = "keep it with `jnp.where(present.any(), ...)`"
    fault = f"slices with no sensor change an empty cache; {remedy}"
    yield from compare(fault, late, probe.output[:, :-LEAD], probe.read[:-LEAD])


def _test_reach(probe: _Probe) -> Faults:
    reach, cut = probe.network.reach, probe.network.pinned + 4
    if reach is not None:
        output = probe.run_redrawn((probe.time >= probe.network.pinned) & (probe.time <= cut))
        fault = f"outputs depend on more than the declared {reach} slices"
        yield from compare(fault, output, probe.output, probe.read & (probe.time >= cut + reach))


def _test_training(probe: _Probe) -> Faults:
    def total(params: Any) -> Any:
        variables = probe.variables | {"params": params}
        given = (probe.inputs, probe.present, Noise(key=jax.random.key(0)))
        rngs = {"dropout": jax.random.key(1)}
        output, _ = probe.network.apply(variables, *given, rngs=rngs, mutable=["batch_stats"])
        return (output.logits**2).sum()

    for path, leaf in jax.tree.leaves_with_path(jit(jax.grad(total))(probe.variables["params"])):
        if not np.isfinite(leaf).all():
            yield f"NaN or infinity in the gradient of {jax.tree_util.keystr(path)}"


LAWS = {
    "finite outputs": _test_finite_outputs,
    "streaming": _test_streaming,
    "causality": find_leaks,
    "absence": _test_absence,
    "reach": _test_reach,
    "training": _test_training,
}


def check_network(network: Network | type[Network]) -> None:
    """Raise one `InputError` that lists each law that a network breaks, and how.

    The laws: the cache keeps its shapes; outputs and gradients are finite despite missing
    features; `parallel` equals scanning `step`; no output depends on a later slice, on an absent
    sensor, or on slices beyond `reach`; and slices with no sensor leave an empty cache empty.

    Args:
        network: A `Network`. A class is tried with three classes and two small sensors.

    Example:
        >>> check_network(BCSA(classes=2, widths=(3, 4)))
    """
    if isinstance(network, type) and issubclass(network, Network):
        try:
            network = network(classes=3, widths=(3, 4))
        except TypeError as error:
            raise InputError(f"Cannot make {network!r}: {error}. Give it defaults.") from error
    if not isinstance(network, Network):
        raise InputError(f"A network must subclass jaxstress.nn.Network; {network!r} does not.")
    enforce(f"The network {type(network).__name__}", _Probe(network), _test_fixed_shapes, LAWS)
