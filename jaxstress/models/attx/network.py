"""An encoder per signal, connections between their stages, and the fusion of their outputs."""

from functools import partial

import flax.linen as nn
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxstress.backend.primitives import unfused
from jaxstress.features.schema import Z_LIMIT, Sensor
from jaxstress.features.transform import Signals, compress
from jaxstress.features.waves import filter_window, list_channels
from jaxstress.models.layers import Columns, Conv, Filtered, Present, Waves, Worn, he_uniform
from jaxstress.nn.feedforward import Memoryless, Windowed
from jaxstress.nn.layers import BatchNorm, Noise, drop_units, max_pool, perturbation
from jaxstress.nn.network import Output, moments

TAPS = (64, 32, 17, 7)
FILTERS = (32, 64, 128, 256)
RESNET_STRIDES = (7, 3, 3, 3)
VGG_STRIDE = 3

Joined = list[Float[Array, "batch time _channel"]]

DENSE_UNITS = (512, 256)
# Small first weights, so that training starts undecided.
HEAD_GAIN = 0.1
# How many of the training windows the waves' scaler is fitted on.
SCALED_WINDOWS = 256

Spans = dict[str, Float[Array, "batch _sample _channel"]]


def scale_units(units: int, width: float) -> int:
    return max(round(units * width), 1)


class Stage(nn.Module):
    """A stage of an encoder, from Table I. `width` multiplies every number of filters.

    `index` counts from 0. `worn` marks the rows whose sensor is present.
    """

    index: int
    width: float

    @property
    def filters(self) -> int:
        return scale_units(FILTERS[self.index], self.width)

    def __call__(self, waves: Waves, worn: Worn, training: bool) -> Filtered:
        raise NotImplementedError


class VGGStage(Stage):
    @nn.compact
    def __call__(self, waves: Waves, worn: Worn, training: bool) -> Filtered:
        for stride in (1, VGG_STRIDE):
            waves = nn.relu(Conv(TAPS[self.index], self.filters, stride)(waves))
        return max_pool(waves)


class ResNetStage(Stage):
    """Two bottleneck blocks. The first strides in its long convolution, which can filter first.

    The paper leaves these open: every convolution is normalised, and a shortcut that strides is
    projected.
    """

    @nn.compact
    def __call__(self, waves: Waves, worn: Worn, training: bool) -> Filtered:
        def layer(waves: Waves, taps: int, filters: int, stride: int = 1) -> Filtered:
            norm = BatchNorm(epsilon=1e-3)
            return norm(Conv(taps, filters, stride, biased=False)(waves), worn, training)

        for stride in (RESNET_STRIDES[self.index], 1):
            inner = nn.relu(layer(waves, 1, self.filters))
            inner = nn.relu(layer(inner, TAPS[self.index], self.filters, stride))
            shortcut = layer(waves, 1, 2 * self.filters, stride) if stride > 1 else waves
            waves = nn.relu(shortcut + layer(inner, 1, 2 * self.filters))
        return waves


ENCODERS: dict[str, type[Stage]] = {"vgg": VGGStage, "resnet": ResNetStage}


class Connection(nn.Module):
    """An attentive cross-modal connection between the signals' encoders: equations 1 to 12.

    `senders` send to the signals that do not. If all are senders, each sends to all others.

    Equation 3 calls `w_u` a dot product, yet keeps the axis that it would sum over. Here it
    multiplies each channel, which gives the weights the shape that equations 4 to 12 need.
    """

    senders: tuple[int, ...]

    @nn.compact
    def __call__(self, stages: list[Waves], present: Present) -> Joined:
        count, channels = len(stages), stages[0].shape[-1]
        projection = self.param("projection", lambda _: jnp.eye(count))
        scale = self.param("scale", nn.initializers.ones, channels)

        # Signals lead, since an innermost axis this short cannot be vectorised.
        worn = present.T[:, :, None, None]
        stacked = jnp.where(worn, jnp.stack(stages), 0)
        rows = zip(stacked, projection[..., None, None, None], strict=True)
        hidden = nn.relu(sum(signal * row for signal, row in rows))
        weighted = jax.nn.softmax(hidden * scale, axis=0, where=worn) * stacked

        def receive(signal: int) -> list[Waves]:
            listens = signal not in self.senders or len(self.senders) == count
            return [weighted[sender] for sender in self.senders if listens and sender != signal]

        return [jnp.concatenate([own, *receive(n)], axis=-1) for n, own in enumerate(stacked)]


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
    def decide(self, sensors: Columns, present: Present, noise: Noise | None) -> Output:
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
                dense = _dense(scale_units(units, self.width), f"signal{signal}_dense{layer + 1}")
                site = len(DENSE_UNITS) * signal + layer
                values = drop_units(nn.relu(dense(values)), noise, site)
            embeddings.append(jnp.where(worn[:, None], values, 0))

        head = partial(_dense, self.classes, gain=HEAD_GAIN)
        if not self.score_fusion:
            return Output(head("head")(jnp.concatenate(embeddings, axis=1)))
        heads = [head(f"signal{signal}_head")(each) for signal, each in enumerate(embeddings)]
        branches = jnp.stack(heads, axis=1)
        # The logits of the present signals' mean probabilities.
        mean = nn.logsumexp(jnp.where(present[..., None], nn.log_softmax(branches), -1e4), axis=1)
        # Only their own losses train the networks, so each is the unimodal one.
        return Output(jax.lax.stop_gradient(mean), branches)


class AttXOnSamples(Windowed, AttX):  # type: ignore[misc]
    """AttX with its filters in front. Its `window_s` includes the time that they take to settle."""

    wave_s: float = 10.0
    rate_hz: int = 64

    def decide_windows(self, windows: Spans, present: Present, noise: Noise | None) -> Output:
        rows = []
        for place, (name, kind) in enumerate(self.kinds):
            waves = self._filter(kind, windows[name])
            if self.is_initializing():
                self.put_variable("waves", name, jnp.ones((2, waves.shape[-1]), jnp.float32))
            mean, gain = jnp.asarray(self.get_variable("waves", name))
            scores = jnp.clip((waves - mean) * gain, -Z_LIMIT, Z_LIMIT)
            scores = scores.mT.reshape(len(waves), 1, -1)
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
            ends = jnp.searchsorted(used.cumsum(), ranks)
            rows = (ends[:, None] + jnp.arange(-self.lead, 1)).clip(0)
            slices = jnp.where(used[rows][..., None, None], inputs.samples[name][rows], jnp.nan)
            waves = jax.lax.collapse(self._filter(kind, self.trim(slices)), 0, 2)
            self.put_variable("waves", name, jnp.stack(moments(waves, jnp.isfinite(waves))))

    def _filter(self, kind: str, spans: Float[Array, "batch _span 1"]) -> Array:
        """Give `[batch, sample, channel]` on the channels' log scales."""
        filter_each = jax.vmap(lambda span: filter_window(kind, span, self.wave_s, self.rate_hz))
        waves = unfused(filter_each(spans[..., 0]))
        return unfused(compress(waves, [Sensor(kind, kind, list_channels(kind, self.wave_s))]))


def _dense(units: int, name: str, gain: float = 1) -> nn.Dense:
    return nn.Dense(units, kernel_init=lambda *given: gain * he_uniform(*given), name=name)
