"""The stages of Table I. `width` multiplies every number of filters."""

import flax.linen as nn
from jaxtyping import Array, Bool

from jaxstress.models.attx.convolution import Conv, Filtered, Waves
from jaxstress.nn.layers import BatchNorm, max_pool

TAPS = (64, 32, 17, 7)
FILTERS = (32, 64, 128, 256)
RESNET_STRIDES = (7, 3, 3, 3)
VGG_STRIDE = 3

Worn = Bool[Array, " batch"]


def scaled(units: int, width: float) -> int:
    return max(round(units * width), 1)


class Stage(nn.Module):
    """A stage of an encoder.

    `index` counts from 0. `worn` marks the rows whose sensor is present.
    """

    index: int
    width: float

    @property
    def filters(self) -> int:
        return scaled(FILTERS[self.index], self.width)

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
