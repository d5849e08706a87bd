"""JAX primitives of our own, whose gradients and code for a CPU are chosen by hand.

Unlike `jax.custom_vjp`, a primitive also allows forward mode. Its code follows the platform that a
program is compiled for, and it traces far faster than `jax.lax.platform_dependent`.
"""

from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array

KEPT_SHAPES = 1024

Function = Callable[..., Array]


def linear_map(name: str, function: Function, transposed: Function) -> Function:
    """A linear `function` of an array's last axes, whose gradient is taken by `transposed`.

    Both get the keywords of a call, which must be hashable.
    """
    primitive = _primitive(name, function)
    ad.deflinear2(primitive, lambda gradient, _, **keywords: [transposed(gradient, **keywords)])
    return primitive.bind


def bilinear_map(
    name: str, function: Function, of_first: Function, of_second: Function
) -> Function:
    """A `function` of two arrays' last axes that is linear in each. Other axes must broadcast.

    `of_first(gradient, second, shape)` is the gradient of the first array, which has that `shape`,
    and `of_second` is its twin. All get the keywords of a call, which must be hashable.
    """
    primitive = _primitive(name, function)

    def transposed(gradient: Any, first: Any, second: Any, **keywords: Any) -> list[Array | None]:
        gradient = ad.instantiate_zeros(gradient)
        if ad.is_undefined_primal(first):
            shape = first.aval.shape
            return [_sum_to_shape(of_first(gradient, second, shape, **keywords), shape), None]
        shape = second.aval.shape
        return [None, _sum_to_shape(of_second(gradient, first, shape, **keywords), shape)]

    ad.defjvp(
        primitive,
        lambda tangent, _, second, **keywords: primitive.bind(tangent, second, **keywords),
        lambda tangent, first, _, **keywords: primitive.bind(first, tangent, **keywords),
    )
    ad.primitive_transposes[primitive] = transposed
    return lambda *arrays, **keywords: primitive.bind(*_vary_alike(*arrays), **keywords)


def unfused(array: Any) -> Array:
    """On a CPU, have this array and its gradient computed once and stored.

    XLA would repeat their arithmetic inside each loop that reads them, and it cannot vectorise a
    loop that holds a concatenation. Without these, a training step takes half as long again.
    """
    return _UNFUSED.bind(array)


def _primitive(name: str, function: Function, on_cpu: Function | None = None) -> Primitive:
    primitive = Primitive(name)

    @lru_cache(KEPT_SHAPES)
    def abstract(*arrays: Any, **keywords: Any) -> Any:
        return jax.make_jaxpr(partial(on_cpu or function, **keywords))(*arrays).out_avals[0]

    def batched(arrays: Any, places: Any, **keywords: Any) -> tuple[Array, int]:
        pairs = zip(arrays, places, strict=True)
        leading = (each[None] if at is None else jnp.moveaxis(each, at, 0) for each, at in pairs)
        return primitive.bind(*leading, **keywords), 0

    primitive.def_impl(function)
    primitive.def_abstract_eval(abstract)
    batching.primitive_batchers[primitive] = batched
    mlir.register_lowering(primitive, mlir.lower_fun(function, multiple_results=False))
    if on_cpu:
        lowering = mlir.lower_fun(on_cpu, multiple_results=False)
        mlir.register_lowering(primitive, lowering, platform="cpu")
    return primitive


def _vary_alike(*arrays: Any) -> list[Any]:
    """Both arrays, marked as varying over the same devices, which `shard_map`'s gradients need."""
    own = [jax.typeof(each).manual_axis_type.varying for each in arrays]
    lacking = (tuple((own[0] | own[1]) - each) for each in own)
    pairs = zip(arrays, lacking, strict=True)
    return [jax.lax.pcast(each, axes, to="varying") if axes else each for each, axes in pairs]


def _sum_to_shape(gradient: Array, shape: tuple[int, ...]) -> Array:
    """The gradient of an array of this shape, which was broadcast."""
    spread = [axis for axis, size in enumerate(shape) if size == 1 != gradient.shape[axis]]
    return jnp.broadcast_to(gradient.sum(spread, keepdims=True) if spread else gradient, shape)


_UNFUSED = _primitive("unfused", lambda array: array, jax.lax.optimization_barrier)
_UNFUSED.def_abstract_eval(lambda array: array)
ad.deflinear2(_UNFUSED, lambda gradient, _: [unfused(gradient)])
batching.defvectorized(_UNFUSED)
