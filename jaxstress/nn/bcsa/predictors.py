"""Predictors, which fuse the branches of whichever sensors are present into one decision.

In a vote, each branch decides by itself, and the decisions are combined. In a pool, the branches
become one embedding, and two dense layers decide. The learnable Kalman filter over the branches'
probabilities (Powell 2024, section 4.4.3) alone has a memory.
"""

from functools import partial
from typing import Any, ClassVar, NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxstress.caches.protocol import Params
from jaxstress.nn.bcsa.block import dense
from jaxstress.nn.network import Output, Present
from jaxstress.numerics import random_weights, straight_through

# Less than one vote, so that it can break a tie but never overturn a majority.
TIE_BREAK_VOTES = 0.5
# The rest are for the Kalman filter.
PROCESS_VARIANCE = 1e-4
INITIAL_VARIANCE = 0.01
# Epsilon and gamma, by the number of classes.
POWELL_STARTS = {2: (0.7, (0.667, 1.1)), 3: (0.4, (0.278, 1.0, 1.0))}
# Adam moves a parameter by a few tenths in all, and a variance must be able to change tenfold.
LOG_VARIANCE_GAIN = 10.0
# Powell's R is zero for a measurement of exactly one.
NOISE_FLOOR = 1e-6
# The width, in probability, of the sigmoid whose gradient the threshold borrows.
GATE_WIDTH = 0.1
# A learned F may grow the state without end while no measurement passes the threshold.
STATE_LIMIT = 10.0
# Well above this, the logits are the logarithm of the state.
SMALLEST_SHARE = 0.01

Branches = Float[Array, "*batch sensor embed"]
Logits = Float[Array, "*batch sensor class"]
Fused = Float[Array, "*batch class"]
Pooled = Float[Array, "*batch embed"]
Items = Float[Array, "*batch sensor item"]
Item = Float[Array, "*batch item"]
Scores = Float[Array, "*#batch sensor"]
Scalar = Float[Array, ""]
Vector = Float[Array, " class"]
Matrix = Float[Array, "class class"]


class Predictor(nn.Module):
    """BCSA's last part: a linear head per sensor's branch, and a rule that fuses the branches.

    One without memory writes `fuse`. One that `remembers` earlier slices writes `init_cache`,
    `step`, and a `__call__` over `[sequence, slice, sensor, embed]` that equals scanning `step`.
    Absent branches must have no say. One that `needs_classes` cannot predict the stress index.

    Example:
        >>> class Loudest(Predictor):
        ...     def fuse(self, branches, logits, present):
        ...         return jnp.where(present[..., None], logits, -30).max(-2)
        >>> jaxstress.check_network(BCSA(classes=2, widths=(3, 4), predictor=Loudest))
    """

    sensors: int
    embed: int
    classes: int

    remembers: ClassVar[bool] = False
    needs_classes: ClassVar[bool] = False

    def setup(self) -> None:
        shape = (self.sensors, self.classes, self.embed)
        self.heads = {
            "kernel": self.param("kernel", lambda key: 0.3 * random_weights(key, shape)),
            "bias": self.param("bias", nn.initializers.zeros, shape[:2]),
        }

    def branch_logits(self, branches: Branches) -> Logits:
        """Each branch through its own head."""
        return jax.vmap(dense, (0, -2), -2)(self.heads, branches)

    def fuse(self, branches: Branches, logits: Logits, present: Present) -> Fused:
        """The decision's logits, from each branch's embedding and own logits."""
        raise NotImplementedError(f"{type(self).__name__} must define fuse")

    def __call__(self, branches: Branches, present: Present) -> Output:
        logits = self.branch_logits(branches)
        return Output(self.fuse(branches, logits, present), logits)

    def init_cache(self) -> Any:
        return ()

    def step(self, cache: Any, branches: Branches, present: Present) -> tuple[Any, Output]:
        return cache, self(branches, present)


def sum_of_present(values: Items, present: Present) -> Item:
    return jnp.where(present[..., None], values, 0).sum(-2)


def mean_of_present(values: Items, present: Present) -> Item:
    return sum_of_present(values, present) / jnp.maximum(present.sum(-1, keepdims=True), 1)


def weighted_mean_of_present(values: Items, scores: Scores, present: Present) -> Item:
    """The mean of the present branches, weighted by the softmax of their scores."""
    weights = jax.nn.softmax(jnp.where(present, scores, -1e30))
    return sum_of_present(weights[..., None] * values, present)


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


class Belief(NamedTuple):
    mean: Vector
    covariance: Matrix


class System(NamedTuple):
    """The filter's matrices F, H and Q."""

    transition: Matrix
    observation: Matrix
    process_noise: Matrix


class Evidence(NamedTuple):
    """A slice's measurements as sums of 1 / R and of z / R over the branches that count.

    All branches share H and each R is diagonal, so one update with these sums equals one update
    per branch.
    """

    precision: Float[Array, "*batch class"]
    information: Float[Array, "*batch class"]
    any_sensor: Bool[Array, "*batch"]


class Kalman(Predictor):
    """A Kalman filter that fuses the branches over time.

    The state is a share per class. Each branch that is sure enough of a class measures it.

    Parameters are offsets from Powell's values, so that weight decay pulls towards those.
    """

    remembers = needs_classes = True

    def setup(self) -> None:
        super().setup()
        classes, identity = self.classes, jnp.eye(self.classes)
        # Beyond three classes, the threshold keeps the three-class ratio to chance.
        epsilon, gamma = POWELL_STARTS.get(classes, (1.2 / classes, (1.0,) * classes))

        def offset(name: str, *shape: int) -> Array:
            return self.param(name, nn.initializers.zeros, shape)

        def variances(name: str, start: float) -> Matrix:
            return identity * start * jnp.exp(LOG_VARIANCE_GAIN * offset(name, classes))

        self.system = System(
            transition=identity + offset("transition", classes, classes),
            observation=identity + offset("observation", classes, classes),
            process_noise=variances("process_noise", PROCESS_VARIANCE),
        )
        self.initial = Belief(
            mean=1 / classes + offset("initial_mean", classes),
            covariance=variances("initial_covariance", INITIAL_VARIANCE),
        )
        self.epsilon = epsilon + offset("epsilon")
        self.gamma = jnp.array(gamma) * jnp.exp(offset("gamma", classes))

    def __call__(self, branches: Branches, present: Present) -> Output:
        logits = self.branch_logits(branches)
        scan = partial(jax.lax.scan, partial(_advance, self.system), self.init_cache())
        return Output(jax.vmap(scan)(self._measure(logits, present))[1], logits)

    def init_cache(self) -> Belief:
        return self.initial

    def step(self, cache: Belief, branches: Branches, present: Present) -> tuple[Belief, Output]:
        logits = self.branch_logits(branches)
        belief, fused = _advance(self.system, cache, self._measure(logits, present))
        return belief, Output(fused, logits)

    def _measure(self, logits: Logits, present: Present) -> Evidence:
        probabilities = jax.nn.softmax(jnp.where(present[..., None], logits, 0))
        margin = probabilities.max(-1) - self.epsilon
        counts = present * straight_through(margin > 0, jax.nn.sigmoid(margin / GATE_WIDTH))
        measured = probabilities * self.gamma
        noise = ((1 - measured) * (0.5 if self.classes == 2 else 2)) ** 2 + NOISE_FLOOR
        precision = counts[..., None] / noise
        return Evidence(precision.sum(-2), (precision * measured).sum(-2), present.any(-1))


def _advance(system: System, before: Belief, evidence: Evidence) -> tuple[Belief, Fused]:
    belief = _transform(system.transition, before, system.process_noise)
    # One class at a time, so that there is no matrix to invert.
    rows = (system.observation, evidence.precision, evidence.information)
    belief, _ = jax.lax.scan(lambda each, row: (_update(each, *row), None), _limit(belief), rows)
    belief = jax.tree.map(partial(jnp.where, evidence.any_sensor), belief, before)
    # Unlike a logarithm, this keeps a value and a gradient where the state is negative.
    return belief, jnp.arcsinh(belief.mean / SMALLEST_SHARE)


def _update(belief: Belief, row: Vector, precision: Scalar, information: Scalar) -> Belief:
    """One measurement, in Joseph's form, which keeps P positive. Zero precision changes nothing."""
    spread = (belief.covariance * row).sum(1)
    direction = spread / (1 + precision * (row * spread).sum())
    gain = precision * direction
    kept = jnp.eye(len(row)) - jnp.outer(gain, row)
    mean, covariance = _transform(kept, belief, jnp.outer(gain, direction))
    return Belief(mean + direction * information, covariance)


def _transform(matrix: Matrix, belief: Belief, noise: Matrix) -> Belief:
    """The belief through a matrix, as sums: accelerators multiply matrices with fewer bits."""
    left = (matrix[:, :, None] * belief.covariance).sum(1)
    return Belief((matrix * belief.mean).sum(1), (left[:, None] * matrix).sum(2) + noise)


def _limit(belief: Belief) -> Belief:
    excess = jnp.maximum(jnp.trace(belief.covariance) / STATE_LIMIT, 1)
    symmetric = (belief.covariance + belief.covariance.T) / 2
    return Belief(belief.mean.clip(-STATE_LIMIT, STATE_LIMIT), symmetric / excess)
