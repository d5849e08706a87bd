"""The predictors without memory.

In a vote, each branch decides by itself, and the decisions are combined. In a pool, the branches
become one embedding, and two dense layers decide.
"""

import flax.linen as nn
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxstress.caches.protocol import Params
from jaxstress.nn.bcsa.block import dense
from jaxstress.nn.bcsa.predictors.base import (
    Branches,
    Fused,
    Logits,
    Predictor,
    Present,
    mean_of_present,
    sum_of_present,
    weighted_mean_of_present,
)
from jaxstress.numerics import random_weights, straight_through

# Less than one vote, so that it can break a tie but never overturn a majority.
TIE_BREAK_VOTES = 0.5

Pooled = Float[Array, "*batch embed"]


class LogitVote(Predictor):
    """The mean of the branches' logits: a geometric mean of their probabilities."""

    def fuse(self, branches: Branches, logits: Logits, present: Present) -> Fused:
        return mean_of_present(logits, present)


class SoftVote(Predictor):
    """The mean of the branches' probabilities."""

    needs_classes = True

    def fuse(self, branches: Branches, logits: Logits, present: Present) -> Fused:
        return _log(mean_of_present(jax.nn.softmax(logits), present))


class WeightedVote(Predictor):
    """A soft vote with a learned weight per sensor. The weights start equal."""

    needs_classes = True

    def setup(self) -> None:
        super().setup()
        self.trust = self.param("trust", nn.initializers.zeros, (self.sensors,))

    def fuse(self, branches: Branches, logits: Logits, present: Present) -> Fused:
        return _log(weighted_mean_of_present(jax.nn.softmax(logits), self.trust, present))


class HardVote(Predictor):
    """One vote per branch, with ties broken by the soft vote, whose gradient it borrows."""

    needs_classes = True

    def fuse(self, branches: Branches, logits: Logits, present: Present) -> Fused:
        soft = jax.nn.softmax(logits)
        votes = straight_through(jax.nn.one_hot(logits.argmax(-1), self.classes), soft)
        counts = sum_of_present(votes, present)
        return _log(counts + TIE_BREAK_VOTES * mean_of_present(soft, present))


class Pool(Predictor):
    """A predictor that pools the branches. Their own heads serve the branch loss alone."""

    def setup(self) -> None:
        super().setup()
        self.hidden = self.param("hidden", _init_dense, self.embed, 2 * self.embed)
        self.decide = self.param("decide", _init_dense, 2 * self.embed, self.classes)

    def pool(self, branches: Branches, present: Present) -> Pooled:
        raise NotImplementedError

    def fuse(self, branches: Branches, logits: Logits, present: Present) -> Fused:
        hidden = jax.nn.relu(dense(self.hidden, self.pool(branches, present)))
        return dense(self.decide, hidden)


class AveragePool(Pool):
    """Two dense layers on the mean of the branches' embeddings."""

    def pool(self, branches: Branches, present: Present) -> Pooled:
        return mean_of_present(branches, present)


class MaxPool(Pool):
    """Two dense layers on the maximum of the branches' embeddings."""

    def pool(self, branches: Branches, present: Present) -> Pooled:
        largest = jnp.where(present[..., None], branches, -1e30).max(-2)
        return jnp.where(present.any(-1, keepdims=True), largest, 0)


class AttentionPool(Pool):
    """A learned query weighs the branches by their content. It starts as the average."""

    def setup(self) -> None:
        super().setup()
        self.query = self.param("query", nn.initializers.zeros, (self.embed,))

    def pool(self, branches: Branches, present: Present) -> Pooled:
        return weighted_mean_of_present(branches, (branches * self.query).sum(-1), present)


def _init_dense(key: PRNGKeyArray, inputs: int, outputs: int) -> Params:
    return {"kernel": random_weights(key, (outputs, inputs)), "bias": jnp.zeros(outputs)}


def _log(shares: Fused) -> Fused:
    return jnp.log(shares + 1e-12)
