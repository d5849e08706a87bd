"""An encoder per signal, connections between their stages, and the fusion of their outputs."""

from functools import partial

import flax.linen as nn
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxstress.features.schema import Z_LIMIT, Sensor
from jaxstress.features.transform import Signals, compress
from jaxstress.features.waves import filter_window, list_channels
from jaxstress.models.attx.connection import Connection
from jaxstress.models.attx.convolution import he_uniform
from jaxstress.models.attx.encoders import FILTERS, Stage, scaled
from jaxstress.nn.memoryless import Memoryless
from jaxstress.nn.network import Output, moments
from jaxstress.nn.noise import Noise, dropped, perturbation
from jaxstress.nn.windowed import Windowed

DENSE_UNITS = (512, 256)
# Small first weights, so that training starts undecided.
HEAD_GAIN = 0.1
# How many of the training windows the waves' scaler is fitted on.
SCALED_WINDOWS = 256


class AttX(Memoryless):
    """An encoder for each signal, with attentive cross-modal connections between them.

    Connections follow the stages in `connected`, which count from 1.

    Without any, this is the paper's feature fusion, or with `score_fusion` a network per signal.
    """

    samples: int  # per channel
    stage: type[Stage]
    width: float
    connected: tuple[int, ...] = ()
    senders: tuple[int, ...] = ()
    score_fusion: bool = False

    @nn.compact
    def decide(
        self,
        sensors: list[Float[Array, "batch _width"]],
        present: Bool[Array, "batch sensor"],
        noise: Noise | None,
    ) -> Output:
        waves = [each.reshape(len(each), -1, self.samples).swapaxes(1, 2) for each in sensors]
        for index in range(len(FILTERS)):
            for signal, worn in enumerate(present.T):
                stage = self.stage(index, self.width, name=f"signal{signal}_stage{index + 1}")
                waves[signal] = stage(waves[signal], worn, noise is not None)
            if index + 1 in self.connected:
                waves = Connection(self.senders, name=f"connection{index + 1}")(waves, present)

        embeddings = []
        for signal, worn in enumerate(present.T):
            values = waves[signal].reshape(len(worn), -1)
            for layer, units in enumerate(DENSE_UNITS):
                dense = _dense(scaled(units, self.width), f"signal{signal}_dense{layer + 1}")
                values = dropped(nn.relu(dense(values)), noise, len(DENSE_UNITS) * signal + layer)
            embeddings.append(jnp.where(worn[:, None], values, 0))

        head = partial(_dense, self.classes, gain=HEAD_GAIN)
        if not self.score_fusion:
            return Output(head("head")(jnp.concatenate(embeddings, axis=1)))
        heads = [head(f"signal{signal}_head")(each) for signal, each in enumerate(embeddings)]
        branches = jnp.stack(heads, axis=1)
        # Only their own losses train the networks, so each is the unimodal one.
        return Output(jax.lax.stop_gradient(_mean_score(branches, present)), branches)


class AttXOnSamples(Windowed, AttX):  # type: ignore[misc]
    """AttX with its filters in front. Its `window_s` includes the time that they take to settle."""

    wave_s: float = 10.0
    rate_hz: int = 64

    def decide_windows(
        self,
        windows: dict[str, Float[Array, "batch _sample _channel"]],
        present: Bool[Array, "batch sensor"],
        noise: Noise | None,
    ) -> Output:
        rows = []
        for place, (name, kind) in enumerate(self.kinds):
            waves = self._filter(kind, windows[name])
            if self.is_initializing():
                self.put_variable("waves", name, jnp.ones((2, waves.shape[-1]), jnp.float32))
            mean, gain = jnp.asarray(self.get_variable("waves", name))
            scores = jnp.clip((waves - mean) * gain, -Z_LIMIT, Z_LIMIT).mT.reshape(
                len(waves), 1, -1
            )
            if noise is not None:
                own = noise._replace(key=jax.random.fold_in(noise.key, place))
                scores += perturbation(own, scores.shape).T
            rows.append(jnp.nan_to_num(scores[:, 0]))
        return self.decide(rows, present, noise)

    def fit_scaler(self, inputs: Signals, present: Bool[Array, "slice sensor"]) -> None:
        """Also take each channel's mean and SD, from evenly spread windows of those slices."""
        super().fit_scaler(inputs, present)
        for (name, kind), used in zip(self.kinds, present.T, strict=True):
            ranks = (jnp.arange(SCALED_WINDOWS) + 0.5) / SCALED_WINDOWS * used.sum()
            rows = (
                jnp.searchsorted(used.cumsum(), ranks)[:, None] + jnp.arange(-self.lead, 1)
            ).clip(0)
            slices = jnp.where(used[rows][..., None, None], inputs.samples[name][rows], jnp.nan)
            waves = jax.lax.collapse(self._filter(kind, self.trim(slices)), 0, 2)
            self.put_variable("waves", name, jnp.stack(moments(waves, jnp.isfinite(waves))))

    def _filter(self, kind: str, spans: Float[Array, "batch _span 1"]) -> Array:
        """Give `[batch, sample, channel]` on the channels' log scales."""
        waves = jax.vmap(lambda span: filter_window(kind, span[:, 0], self.wave_s, self.rate_hz))(
            spans
        )
        return compress(waves, [Sensor(kind, kind, list_channels(kind, self.wave_s))])


def _dense(units: int, name: str, gain: float = 1) -> nn.Dense:
    return nn.Dense(units, kernel_init=lambda *given: gain * he_uniform(*given), name=name)


def _mean_score(
    logits: Float[Array, "batch sensor class"], present: Bool[Array, "batch sensor"]
) -> Float[Array, "batch class"]:
    """Logits of the present signals' mean probabilities."""
    return nn.logsumexp(jnp.where(present[..., None], nn.log_softmax(logits), -1e4), axis=1)
