"""DANN (Ganin et al. 2016): discriminators name the subject, and the model learns to foil them."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from jaxstress.evaluation.objectives import focal_loss
from jaxstress.nn.layers import Parallel, dropout_mask
from jaxstress.nn.network import Output
from jaxstress.training.batches import Batch
from jaxstress.training.losses import Loss, weighted_mean

Embeddings = Float[Array, "sequence slice sensor embed"]


class Design(NamedTuple):
    hidden: tuple[int, ...]
    dropout: float
    reversal: float


# Tavella 2026, Table 2.3. Other kinds are treated as the pulse.
DESIGNS = {
    "eda": Design((256, 128), 0.2, 0.3),
    "bvp": Design((64,), 0.6, 0.8),
    "ecg": Design((64,), 0.65, 1.0),
}


def ramp(progress: Float[Array, "*any"]) -> Float[Array, "*any"]:
    """Ganin's 2 / (1 + exp(-10 p)) - 1, so that untrained discriminators do no harm."""
    return jnp.tanh(5 * progress)


def reverse_gradient(values: Float[Array, "*shape"], factor: ArrayLike) -> Float[Array, "*shape"]:
    """The same values, whose gradient is multiplied by `-factor`."""
    fixed = jax.lax.stop_gradient(values)
    return fixed - factor * (values - fixed)


class Adversary(nn.Module):
    """DANN's discriminators (Ganin et al. 2016), one per sensor, which exist in training only.

    They name the subject, and the model learns to foil them.
    """

    kinds: tuple[str, ...]
    subjects: int

    @nn.compact
    def __call__(
        self, embeddings: Embeddings, strength: Any, key: PRNGKeyArray
    ) -> Float[Array, "sequence slice sensor subject"]:
        sequences, slices, sensors, embed = embeddings.shape
        flat = embeddings.swapaxes(0, 2).reshape(sensors, -1, embed)
        designs = [DESIGNS.get(kind, DESIGNS["bvp"]) for kind in self.kinds]
        logits: dict[int, Array] = {}
        for number, design in enumerate(dict.fromkeys(designs)):
            alike = np.flatnonzero([each == design for each in designs])
            values = reverse_gradient(flat[alike], strength * design.reversal)
            # Or the model could raise the discriminator's loss without end, by mere size.
            values = jax.nn.standardize(values)
            shape = (*values.shape[:2], sum(design.hidden))
            masks = dropout_mask(jax.random.fold_in(key, number), shape, design.dropout)
            for mask in jnp.split(masks, np.cumsum(design.hidden)[:-1], -1):
                values = nn.relu(Parallel(mask.shape[-1])(values)) * mask
            logits |= dict(zip(alike, Parallel(self.subjects)(values), strict=True))
        stacked = jnp.stack([logits[index] for index in range(sensors)])
        return stacked.reshape(sensors, slices, sequences, -1).swapaxes(0, 2)


@dataclass(frozen=True, eq=False)
class AdversarialLoss:
    """Another loss plus the discriminators', whose weights are this loss's own."""

    base: Loss
    adversary: Adversary
    subject: Int[Array, " slice"]
    strength: ArrayLike

    def init(self, key: PRNGKeyArray, output: Output) -> Any:
        return self.adversary.init(key, output.embeddings, 0.0, key)

    def __call__(self, output: Output, batch: Batch, variables: Any) -> Float[Array, ""]:
        strength = self.strength * ramp(batch.progress)
        named: Any = self.adversary.apply(variables, output.embeddings, strength, batch.key)
        mistakes = focal_loss(named, self.subject[batch.rows][..., None])
        counted = batch.scored[..., None] & batch.present
        return self.base(output, batch) + weighted_mean(mistakes, counted)
