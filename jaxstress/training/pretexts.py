"""Losses that need no labels: forecasting the signals, and filling in a hidden sensor."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxstress.features.schema import SLICE_S, Z_LIMIT
from jaxstress.features.transform import Signals
from jaxstress.nn.network import Network, Output, Present, moments
from jaxstress.training.batches import Batch, Data
from jaxstress.training.fitting import Fold
from jaxstress.training.losses import weighted_mean

HORIZONS_S = (6, 60, 300)

Head = dict[str, Array]


@dataclass(frozen=True, eq=False)
class Pretext:
    """A loss for `fit` that needs no labels: the squared error of a linear head of its own.

    The head reads the network's `embeddings`, or without those its `logits`. Make one with
    `forecast` or `fill_in`, which put what is wanted on the scale of the training slices.

    Attributes:
        wanted: `[slice, target]`, NaN where it is unknown.
        owners: If given, each target counts only where the sensor of this number is hidden.

    Example:
        >>> inputs = jnp.sin(jnp.arange(200.0) / 3)[:, None]
        >>> data = Data(inputs, jnp.ones((200, 1), bool), jnp.full(200, -1), jnp.zeros(200, int))
        >>> fold, network = Fold(jnp.ones(200, bool), jax.random.key(0)), BCSA(2, widths=(1,))
        >>> loss = Pretext.forecast(network, data, fold, horizons_s=[6])
        >>> start = initialise(network, data, fold)
        >>> fitted = fit(network, start, data, fold, optimiser=optax.adam(1e-2), loss=loss)
        >>> bool(fitted.losses.training[-1] < 0.05)
        True
    """

    wanted: Float[Array, "slice target"]
    owners: Int[np.ndarray, " target"] | None = None

    @classmethod
    def forecast(
        cls,
        network: Network,
        data: Data,
        fold: Fold,
        horizons_s: Sequence[float] = HORIZONS_S,
        columns: Any = slice(None),
    ) -> "Pretext":
        """The loss of forecasting the features, or some `columns` of them, so many seconds ahead.

        The targets are the changes of their z-scores, by horizon and then by column. None reaches
        into another segment, or across an edge of `fold.train`.
        """
        scores, rows = standardise(network, data, fold)[:, columns], jnp.arange(len(fold.train))
        part = jnp.cumsum(data.starts | (fold.train != jnp.roll(fold.train, 1)))

        def look_ahead(horizon_s: float) -> Array:
            later = rows + round(horizon_s / SLICE_S)
            is_known = part.at[later].get(mode="fill", fill_value=-1) == part
            return jnp.where(is_known[:, None], scores[later] - scores, jnp.nan)

        return cls(jnp.hstack([*map(look_ahead, horizons_s)]))

    @classmethod
    def fill_in(cls, network: Network, data: Data, fold: Fold) -> "Pretext":
        """The loss of telling the features of the sensors that `fit`'s `sensor_dropout` hides."""
        return cls(standardise(network, data, fold), network.owns.argmax(0))

    def init(self, key: PRNGKeyArray, output: Output) -> Head:
        """A head that tells zero: no change, or the mean."""
        read = output.logits if output.embeddings is None else output.embeddings
        targets = self.wanted.shape[1]
        return {"kernel": jnp.zeros((read[0, 0].size, targets)), "bias": jnp.zeros(targets)}

    def __call__(self, output: Output, batch: Batch, head: Head) -> Float[Array, ""]:
        counted = batch.scored[..., None] & jnp.isfinite(self.wanted[batch.rows])
        if self.owners is not None:
            counted &= ~batch.present[..., self.owners]
        return weighted_mean(self.square_errors(output, batch.present, batch.rows, head), counted)

    def square_errors(
        self, output: Output, present: Present, rows: Int[Array, "*batch"], head: Head
    ) -> Float[Array, "*batch target"]:
        """The squared error of each target at these rows, and zero where it is unknown."""
        read, wanted = output.logits, self.wanted[rows]
        if output.embeddings is not None:
            read = jax.lax.collapse(output.embeddings * present[..., None], -2)
        told = read @ head["kernel"] + head["bias"]
        return (told - jnp.nan_to_num(wanted)) ** 2 * jnp.isfinite(wanted)


def standardise(network: Network, data: Data, fold: Fold) -> Float[Array, "slice column"]:
    """The z-scores of the features on the scale of the training slices, NaN where missing."""
    features = data.inputs.features if isinstance(data.inputs, Signals) else data.inputs
    values = jnp.where(data.present[:, network.owns.argmax(0)], features, jnp.nan)
    mean, gain = moments(values, jnp.isfinite(values) & fold.train[:, None])
    return jnp.clip((values - mean) * gain, -Z_LIMIT, Z_LIMIT)
