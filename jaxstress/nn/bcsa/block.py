"""The definition of a BCSA block, and of a stack of them (Powell 2024, section 4.4).

A stack has a branch for each sensor. In round r, branch m passes through a block that attends to
the stack's input of its partner, sensor (m + r + 1) mod M. In the last round that is m itself, and
it attends to its own result. Weights and caches have the leading axes `[round, branch]`.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxstress.caches.protocol import Params, Variant
from jaxstress.numerics import random_weights

NORM_EPSILON = 1e-5

Block = dict[str, Params]
Branch = Float[Array, "*batch embed"]
Partners = Int[np.ndarray, "round branch"]
# The dropout of the attention's output and that of the feed-forward's, as factors. None is none.
Masks = tuple[Array | None, Array | None]


class StackCache(NamedTuple):
    """What a stack remembers between slices."""

    attention: Any  # the variant's state
    idle: Int[Array, "round branch *stream"]  # slices since both were present, up to `context`


def init_block(key: PRNGKeyArray, variant: Variant, hidden: int) -> Block:
    attention_key, dense_key = jax.random.split(key)
    embed = variant.embed
    weights = random_weights(dense_key, (2, hidden, embed))
    return {
        "attention": variant.init_params(attention_key),
        "attention_norm": {"scale": jnp.ones(embed), "bias": jnp.zeros(embed)},
        "expand": {"kernel": weights[0], "bias": jnp.zeros(hidden)},
        # Small, so that a chain of new blocks passes its input on almost unchanged.
        "contract": {
            "kernel": 0.1 * weights[1].T * (embed / hidden) ** 0.5,
            "bias": jnp.zeros(embed),
        },
        "output_norm": {"scale": jnp.ones(embed), "bias": jnp.zeros(embed)},
    }


def apply_block(
    params: Block,
    attention: Callable[[Params, Branch, Branch], tuple[Any, Branch]],
    branch: Branch,
    source: Branch,
    active: Bool[Array, "*batch"],
    masks: Masks = (None, None),
) -> tuple[Any, Branch]:
    """One block: attention and a feed-forward layer, each with a residual and a layer norm.

    It gives the attention's state and the new branch. Where its window holds no valid slice, it
    is not `active`, and is skipped whole.
    """
    state, attended = attention(params["attention"], branch, source)
    mixed = layer_norm(params["attention_norm"], branch + drop_out(attended, masks[0]))
    update = dense(params["contract"], jax.nn.relu(dense(params["expand"], mixed)))
    output = layer_norm(params["output_norm"], mixed + drop_out(update, masks[1]))
    return state, jnp.where(active[..., None], output, branch)


def stack_step(
    variant: Variant,
    partners: Partners,
    blocks: Block,
    cache: StackCache,
    inputs: Float[Array, "branch embed"],
    present: Bool[Array, " branch"],
    unroll: bool = False,
) -> tuple[StackCache, Float[Array, "branch embed"], Float[Array, "round branch embed"]]:
    """One slice through a stack: the new cache, the branches, and each block's query input."""

    def block(
        params: Block, state: Any, valid: Array, active: Array, branch: Branch, source: Branch
    ) -> tuple[Any, Branch]:
        def attention(params: Params, branch: Branch, source: Branch) -> tuple[Any, Branch]:
            return variant.step(params, state, branch, source, valid)

        return apply_block(params, attention, branch, source, active)

    def one_round(branches: Array, scanned: tuple[Any, ...]) -> tuple[Array, Any]:
        partner, params, states, valid, active = scanned
        sources = _sources(inputs, branches, partner)
        states, outputs = jax.vmap(block)(params, states, valid, active, branches, sources)
        return outputs, (states, branches)

    valid = present & present[partners]
    idle = count_idle(cache, valid, variant.context)
    rounds = (partners, blocks, cache.attention, valid, idle < variant.context)
    branches, (states, queries) = jax.lax.scan(one_round, inputs, rounds, unroll=unroll)
    return StackCache(states, idle), branches, queries


def stack_parallel(
    variant: Variant,
    partners: Partners,
    blocks: Block,
    inputs: Float[Array, "branch sequence slice embed"],
    present: Bool[Array, "branch sequence slice"],
    masks: Masks = (None, None),
    unroll: bool = False,
) -> Float[Array, "branch sequence slice embed"]:
    """Whole sequences through a stack, from an empty cache. This equals scanning `stack_step`."""

    def block(params: Block, masks: Masks, valid: Array, branch: Branch, source: Branch) -> Branch:
        def attention(params: Params, branch: Branch, source: Branch) -> tuple[None, Branch]:
            return None, variant.parallel(params, branch.T, source.T, valid.T).T

        return apply_block(params, attention, branch, source, variant.active(valid.T).T, masks)[1]

    def one_round(branches: Array, scanned: tuple[Any, ...]) -> tuple[Array, None]:
        partner, params, masks, valid = scanned
        sources = _sources(inputs, branches, partner)
        return jax.vmap(block)(params, masks, valid, branches, sources), None

    valid = present & present[partners]
    return jax.lax.scan(one_round, inputs, (partners, blocks, masks, valid), unroll=unroll)[0]


def count_idle(
    cache: StackCache, valid: Bool[Array, "*block"], context: int
) -> Int[Array, "*block"]:
    """How many slices each block has gone without a valid one, after this slice."""
    return jnp.where(valid, 0, jnp.minimum(cache.idle + 1, context))


def dense(params: Params, inputs: Float[Array, "*batch input"]) -> Float[Array, "*batch output"]:
    return jnp.einsum("oi,...i->...o", params["kernel"], inputs) + params["bias"]


def layer_norm(params: Params, inputs: Branch) -> Branch:
    centred = inputs - inputs.mean(-1, keepdims=True)
    variance = (centred**2).mean(-1, keepdims=True)
    return centred * jax.lax.rsqrt(variance + NORM_EPSILON) * params["scale"] + params["bias"]


def drop_out(values: Array, mask: Array | None) -> Array:
    return values if mask is None else values * mask


def _sources(inputs: Array, branches: Array, partner: Int[Array, " branch"]) -> Array:
    """What each branch attends to in a round. All partners lie equally far on, so inputs roll."""
    return jnp.where(partner[0] == 0, branches, jnp.roll(inputs, -partner[0], 0))
