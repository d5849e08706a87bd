"""A learnable Kalman filter over the branches' probabilities (Powell 2024, section 4.4.3)."""

from functools import partial
from typing import NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxstress.nn.bcsa.predictors.base import Branches, Fused, Logits, Predictor, Present
from jaxstress.nn.network import Output
from jaxstress.numerics import straight_through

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

Matrix = Float[Array, "class class"]


class Belief(NamedTuple):
    mean: Float[Array, " class"]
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

    def step(
        self, cache: Belief, branches: Float[Array, "sensor embed"], present: Bool[Array, " sensor"]
    ) -> tuple[Belief, Output]:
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


def _update(
    belief: Belief,
    row: Float[Array, " class"],
    precision: Float[Array, ""],
    information: Float[Array, ""],
) -> Belief:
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
