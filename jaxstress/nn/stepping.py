"""Running a network slice by slice: one step, a step of many streams, or a whole recording."""

from functools import partial
from typing import Any

import jax
import optax
from jaxtyping import Array, Bool

from jaxstress.nn import network as base
from jaxstress.nn.bcsa.module import BCSA
from jaxstress.nn.network import Inputs, Network, Output, Present, Variables, check_inputs


def init_cache(network: Network, variables: Variables) -> Any:
    """A network's empty cache, from which a recording starts.

    Args:
        network: Any `Network`.
        variables: From its `init`, or trained.

    Example:
        >>> network = BCSA(classes=2, widths=(3, 4))
        >>> variables = network.init(jax.random.key(0), jnp.ones((1, 1, 7)))
        >>> init_cache(network, variables).encoder[0].attention.keys.shape
        (2, 2, 5, 4, 4)
    """
    return network.apply(variables, method="init_cache")


def step(
    network: Network, variables: Variables, cache: Any, inputs: Inputs, present: Present
) -> tuple[Any, Output]:
    """One slice through a network: the new cache, and the output.

    Args:
        network: Any `Network`.
        variables: From its `init`, or trained.
        cache: From `init_cache` or the step before. None starts empty.
        inputs: `[column]`, NaN where missing.
        present: `[sensor]`, true for those that are worn.

    Example:
        >>> network = BCSA(classes=2, widths=(3, 4))
        >>> variables = network.init(jax.random.key(0), jnp.ones((1, 1, 7)))
        >>> cache = init_cache(network, variables)
        >>> cache, output = step(network, variables, cache, jnp.ones(7), jnp.array([True, False]))
        >>> output.logits.shape
        (2,)
    """
    check_inputs(network, "", inputs, ())
    base.check_axes("present", "sensor", present, (len(network.widths),))
    cache = init_cache(network, variables) if cache is None else cache
    return _step(network, variables, cache, inputs, present)


def _step(network: Network, variables: Variables, *given: Any) -> Any:
    # By default a GPU multiplies with 10 bits, which moves a probability by up to 0.001.
    with jax.default_matmul_precision("highest"):
        return network.apply(variables, *given, method="step")


def step_streams(
    network: Network, variables: Variables, cache: Any, inputs: Inputs, present: Present
) -> tuple[Any, Output]:
    """One slice of each of many streams. For BCSA on a CPU, it is far faster than `vmap` of `step`.

    Args:
        network: Any `Network`.
        variables: From its `init`, or trained.
        cache: Of all the streams, from the call before. None starts them empty.
        inputs: `[stream, column]`, NaN where missing.
        present: `[stream, sensor]`, true for those that are worn.

    Example:
        >>> network = BCSA(classes=2, widths=(3, 4))
        >>> variables = network.init(jax.random.key(0), jnp.ones((1, 1, 7)))
        >>> inputs, present = jnp.ones((100, 7)), jnp.ones((100, 2), bool)
        >>> cache, output = step_streams(network, variables, None, inputs, present)
        >>> output.logits.shape
        (100, 2)
    """
    check_inputs(network, "stream, ", inputs, (len(present),))
    base.check_axes("present", "stream, sensor", present, (None, len(network.widths)))
    cache = init_streams(network, variables, len(present)) if cache is None else cache
    each: Any = partial(_step, network, variables)
    return (each if _takes_streams(network) else jax.vmap(each))(cache, inputs, present)


def init_streams(network: Network, variables: Variables, streams: int) -> Any:
    """The empty cache of `step_streams`."""
    empty, axis = partial(init_cache, network, variables), _find_stream_axis(network)
    return jax.vmap(empty, out_axes=axis, axis_size=streams)()


def scan_streams(
    network: Network,
    variables: Variables,
    cache: Any,
    inputs: Inputs,
    present: Bool[Array, "stream slice sensor"],
    starts: Bool[Array, "stream slice"],
) -> tuple[Any, Output]:
    """`stream` for many streams at once, whose cache is that of `step_streams`."""
    empty, axis = init_cache(network, variables), _find_stream_axis(network)
    variables = prepare_variables(network, variables)

    def one_slice(cache: Any, one: tuple[Inputs, Array, Array]) -> tuple[Any, Output]:
        cache = jax.vmap(optax.tree.where, (0, None, axis), axis)(one[2], empty, cache)
        return step_streams(network, variables, cache, *one[:2])

    turn = partial(jax.tree.map, lambda leaf: leaf.swapaxes(0, 1))
    cache, output = jax.lax.scan(one_slice, cache, turn((inputs, present, starts)))
    return cache, turn(output)


def _find_stream_axis(network: Network) -> int:
    """The axis of the streams in the cache of `step_streams`."""
    return -1 if _takes_streams(network) else 0


def _takes_streams(network: Network) -> bool:
    """Whether `step` is BCSA's own, which takes many streams with their axis last in its cache."""
    return type(network).step is BCSA.step


def stream(
    network: Network,
    variables: Variables,
    cache: Any,
    inputs: Inputs,
    present: Bool[Array, "slice sensor"],
    starts: Bool[Array, " slice"] | None = None,
) -> tuple[Any, Output]:
    """`lax.scan` of `step` over consecutive slices: the last cache, and an output per slice.

    Args:
        network: Any `Network`.
        variables: From its `init`, or trained.
        cache: From the call before, or None to start empty.
        inputs: `[slice, column]`, NaN where missing.
        present: `[slice, sensor]`, true for those that are worn.
        starts: `[slice]`, true where a new recording starts, and so the cache is emptied.

    Example:
        >>> network = BCSA(classes=2, widths=(3, 4))
        >>> inputs, present = jnp.ones((20, 7)), jnp.ones((20, 2), bool)
        >>> variables = network.init(jax.random.key(0), inputs[None])
        >>> cache, output = stream(network, variables, None, inputs, present)
        >>> output.logits.shape
        (20, 2)
    """
    check_inputs(network, "slice, ", inputs, (None,))
    empty, variables = init_cache(network, variables), prepare_variables(network, variables)

    def one_slice(cache: Any, one: tuple[Inputs, Array, Array | None]) -> tuple[Any, Output]:
        inputs, present, starts = one
        cache = cache if starts is None else optax.tree.where(starts, empty, cache)
        return step(network, variables, cache, inputs, present)

    slices = (inputs, present, starts)
    if not jax.tree.leaves(empty):  # without memory, slices need not wait for each other
        return empty, jax.vmap(one_slice, (None, 0))(empty, slices)[1]
    return jax.lax.scan(one_slice, empty if cache is None else cache, slices)


def prepare_variables(network: Network, variables: Variables) -> Variables:
    """The variables, with what each step would otherwise work out from them again."""
    return {**variables, **network.apply(variables, method="_prepare", mutable=base.PREPARED)[1]}
