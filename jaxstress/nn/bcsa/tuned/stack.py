"""The functions of `bcsa/block.py` for a CPU, with the same arguments and results."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from jaxstress.backend.primitives import unfused
from jaxstress.caches.protocol import Params, Variant
from jaxstress.nn.bcsa import block as plain
from jaxstress.nn.bcsa.block import Block, Masks, Partners, StackCache, drop_out
from jaxstress.nn.bcsa.tuned.lags import tokens
from jaxstress.nn.bcsa.tuned.products import per_token, product
from jaxstress.nn.bcsa.tuned.variants import tune

Branch = Float[Array, "embed *token"]


def stack_parallel(
    variant: Variant, partners: Partners, blocks: Block, inputs: Array, present: Array, masks: Masks
) -> Array:
    """Whole sequences, a branch at a time so as to fit the processor's cache."""
    form, inputs, present = tune(variant), inputs.swapaxes(1, 3), present.swapaxes(1, 2)
    flat, masks = tokens(inputs), jax.tree.map(lambda mask: tokens(mask.swapaxes(2, 4)), masks)
    # As one vector, a block's weights take one operation to fetch, and their gradient to store.
    one = jax.tree.map(lambda leaf: jnp.zeros_like(leaf, shape=leaf.shape[2:]), blocks)
    unravel = ravel_pytree(one)[1]
    weights = jax.vmap(jax.vmap(lambda block: ravel_pytree(block)[0]))(blocks)

    def chain(own: tuple[Array, Any]) -> Branch:
        number, rounds = own

        # Computing a block again costs less than fetching all its intermediates from memory.
        @partial(jax.checkpoint, prevent_cse=False)
        def block(branch: Branch, scanned: tuple[Any, ...]) -> tuple[Branch, None]:
            weights, partner, masks = scanned
            params, valid = unravel(weights), present[number] & present[partner]
            source = jnp.where(partner == number, branch, flat[partner])
            query, source = (each.reshape(-1, *valid.shape) for each in (branch, source))
            attended = tokens(form.parallel(params["attention"], query, source, valid))
            active = tokens(variant.active(valid))
            return _finish_block(params, branch, attended, active, masks), None

        return jax.lax.scan(block, flat[number], rounds)[0]

    rounds = (weights, partners.astype(np.uint32), masks)
    by_branch = jax.tree.map(lambda leaf: leaf.swapaxes(0, 1), rounds)
    outputs = jax.lax.map(chain, (np.arange(len(inputs), dtype=np.uint32), by_branch))
    return outputs.reshape(inputs.shape).swapaxes(1, 3)


def stack_step(
    variant: Variant,
    partners: Partners,
    by_column: Block,
    cache: StackCache,
    inputs: Array,
    present: Array,
) -> tuple[StackCache, Array, Array]:
    """One slice of one stream or many. The weights come from `transpose_matrices`."""
    form, many = tune(variant), present.ndim > 1
    inputs, present = jnp.moveaxis(inputs, (-2, -1), (0, 1)), present.T

    def block(
        params: Block, state: Any, branch: Branch, source: Branch, valid: Array, active: Array
    ) -> Any:
        state, attended = form.step(params["attention"], state, branch, source, valid)
        return _finish_block(params, branch, attended, active), state

    # The states ride in the carry, so that each round overwrites its own and nothing is copied.
    def one_round(carry: tuple[Array, Any], scanned: tuple[Any, ...]) -> tuple[Any, Array]:
        (branches, states), (number, params, partner, valid, active) = carry, scanned
        state = jax.tree.map(lambda leaf: leaf[number], states)
        rotated = jax.lax.dynamic_slice_in_dim(twice, partner[0], len(inputs))
        sources = jnp.where(partner[0] == 0, branches, rotated)
        params = transpose_matrices(params, leading_axes=1)
        outputs, state = jax.vmap(block)(params, state, branches, sources, valid, active)
        put = partial(jax.lax.dynamic_update_index_in_dim, index=number, axis=0)
        return (outputs, jax.tree.map(put, states, state)), branches

    def of_each_block(function: Callable[..., Any], *states: Any) -> Any:
        mapped = jax.vmap(function, -1, -1) if many else function
        return jax.vmap(jax.vmap(mapped))(*states) if jax.tree.leaves(states) else function(*states)

    twice, valid = jnp.concatenate([inputs] * 2), present & present[partners]
    idle = plain.count_idle(cache, valid, variant.context)
    numbers = np.arange(len(partners), dtype=np.uint32)
    rounds = (numbers, by_column, partners, valid, idle < variant.context)
    start = (inputs, of_each_block(form.take_out, cache.attention))
    (branches, parts), queries = jax.lax.scan(one_round, start, rounds)
    cache = StackCache(of_each_block(form.put_back, cache.attention, parts), idle)
    return cache, jnp.moveaxis(branches, (0, 1), (-2, -1)), queries


def transpose_matrices(blocks: Block, leading_axes: int) -> Block:
    """The weights with their matrices transposed, so that a step reads whole columns."""
    return jax.tree.map(lambda leaf: leaf.mT if leaf.ndim == leading_axes + 2 else leaf, blocks)


def _finish_block(
    params: Block, branch: Branch, attended: Branch, active: Array, masks: Masks = (None, None)
) -> Branch:
    """All of a block that follows its attention."""
    mixed = _layer_norm(params["attention_norm"], branch + unfused(drop_out(attended, masks[0])))
    update = _dense(params["contract"], jax.nn.relu(_dense(params["expand"], mixed)))
    output = _layer_norm(params["output_norm"], mixed + drop_out(update, masks[1]))
    return jnp.where(active, output, branch)


def _dense(params: Params, inputs: Float[Array, "input *token"]) -> Float[Array, "output *token"]:
    return product(params["kernel"], inputs) + per_token(params["bias"], inputs.shape[1:])


def _layer_norm(params: Params, inputs: Branch) -> Branch:
    inputs = unfused(inputs)
    centred = inputs - unfused(inputs.mean(0))
    scaled = centred * unfused(jax.lax.rsqrt((centred * centred).mean(0) + plain.NORM_EPSILON))
    scale, bias = (per_token(params[name], inputs.shape[1:]) for name in ("scale", "bias"))
    return unfused(scaled * scale + bias)
