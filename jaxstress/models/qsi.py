"""QSI-MLP and QSI-CNN: sections 4.4.2 and 4.4.3 of the QSI thesis."""

from collections.abc import Sequence
from typing import ClassVar

import flax.linen as nn
import jax.numpy as jnp

from jaxstress.features.table import Sensor
from jaxstress.models.layers import Columns, Conv, Present, he_uniform
from jaxstress.models.spec import BEST_INDEX, NetworkSpec, find_defaults, find_figures, widths_of
from jaxstress.nn.feedforward import Memoryless
from jaxstress.nn.layers import BatchNorm, Noise, drop_units, max_pool
from jaxstress.nn.network import Output

UNITS = (256, 128, 64, 32)
TAPS = 3


class QsiNet(Memoryless):
    """Dense blocks on all sensors' features. With `filters`, convolutions along them come first.

    These pad with zeros, and pooling keeps an odd last value, so any number of features fits.
    """

    filters: tuple[int, ...]

    @nn.compact
    def decide(self, sensors: Columns, present: Present, noise: Noise | None) -> Output:
        waves = jnp.concatenate(sensors, 1)[..., None]
        for layer, filters in enumerate(self.filters):
            waves = max_pool(nn.relu(Conv(TAPS, filters, name=f"conv_{layer}")(waves)))
        values = waves.reshape(len(waves), -1)
        for block, units in enumerate(UNITS):
            for layer in range(2):
                dense = nn.Dense(units, kernel_init=he_uniform, name=f"dense_{block}_{layer}")
                values = nn.relu(dense(values))
            norm = BatchNorm(name=f"norm_{block}")
            values = drop_units(norm(values, present.any(1), noise is not None), noise, block)
        # From zero, a short training need not first undo a random head.
        head = nn.Dense(self.classes, kernel_init=nn.initializers.zeros, name="head")
        return Output(head(values))


class QsiMlpSpec(NetworkSpec):
    filters: ClassVar[tuple[int, ...]] = ()
    predicts = ("classes", "index")
    cites = ("qsi",)
    published = find_figures("QSI-MLP")
    defaults = find_defaults("plain", "qsi", "qsi-net")

    def network(self, sensors: Sequence[Sensor], outputs: int) -> QsiNet:
        return QsiNet(outputs, widths_of(sensors), self.filters)


class QsiCnnSpec(QsiMlpSpec):
    filters, published = (256, 128, 64), BEST_INDEX
    defaults = find_defaults("plain", "qsi", "qsi-net", "qsi-cnn")
