"""QSI-MLP and QSI-CNN: sections 4.4.2 and 4.4.3 of the QSI thesis."""

from collections.abc import Sequence
from typing import ClassVar

import flax.linen as nn
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxstress.features.table import Sensor
from jaxstress.models.attx.convolution import Conv, he_uniform
from jaxstress.models.estimators import QSI
from jaxstress.models.published import BEST_INDEX, of_qsi
from jaxstress.models.spec import PLAIN, Defaults, NetworkSpec, widths_of
from jaxstress.nn.layers import BatchNorm, max_pool
from jaxstress.nn.memoryless import Memoryless
from jaxstress.nn.network import Output
from jaxstress.nn.noise import Noise, dropped

UNITS = (256, 128, 64, 32)
FILTERS = (256, 128, 64)
TAPS = 3


class QsiNet(Memoryless):
    """Dense blocks on all sensors' features. With `filters`, convolutions along them come first.

    These pad with zeros, and pooling keeps an odd last value, so any number of features fits.
    """

    filters: tuple[int, ...]

    @nn.compact
    def decide(
        self,
        sensors: list[Float[Array, "batch _width"]],
        present: Bool[Array, "batch sensor"],
        noise: Noise | None,
    ) -> Output:
        waves = jnp.concatenate(sensors, 1)[..., None]
        for layer, filters in enumerate(self.filters):
            waves = max_pool(nn.relu(Conv(TAPS, filters, name=f"conv_{layer}")(waves)))
        values = waves.reshape(len(waves), -1)
        for block, units in enumerate(UNITS):
            for layer in range(2):
                dense = nn.Dense(units, kernel_init=he_uniform, name=f"dense_{block}_{layer}")
                values = nn.relu(dense(values))
            norm = BatchNorm(name=f"norm_{block}")
            values = dropped(norm(values, present.any(1), noise is not None), noise, block)
        # From zero, a short training need not first undo a random head.
        head = nn.Dense(self.classes, kernel_init=nn.initializers.zeros, name="head")
        return Output(head(values))


class QsiMlpSpec(NetworkSpec):
    filters: ClassVar[tuple[int, ...]] = ()
    predicts = ("classes", "index")
    cites = ("qsi",)
    published = of_qsi("QSI-MLP", "4.9", 10.14)
    # A study has a few dozen ratings, which the network would learn by heart without the noise.
    defaults: ClassVar[Defaults] = {
        **PLAIN,
        **QSI,
        "dropout": 0.5,
        "batch": 64,
        "offset_noise": 0.5,
        "weight_decay": 8.0,
    }

    def network(self, sensors: Sequence[Sensor], outputs: int) -> QsiNet:
        return QsiNet(outputs, widths_of(sensors), self.filters)


class QsiCnnSpec(QsiMlpSpec):
    filters, published = FILTERS, BEST_INDEX
    defaults: ClassVar[Defaults] = {**QsiMlpSpec.defaults, "batch": 32}
