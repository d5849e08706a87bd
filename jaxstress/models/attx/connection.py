"""An attentive cross-modal connection: equations 1 to 12, and which signals send through it."""

from collections.abc import Sequence

import flax.linen as nn
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxstress.data.sensors import select_sensors
from jaxstress.errors import InputError
from jaxstress.features import sets
from jaxstress.features.table import Sensor
from jaxstress.models.attx.convolution import Waves


class Connection(nn.Module):
    """An attentive cross-modal connection between the signals' encoders.

    `senders` send to the signals that do not. If all are senders, each sends to all others.

    Equation 3 calls `w_u` a dot product, yet keeps the axis that it would sum over. Here it
    multiplies each channel, which gives the weights the shape that equations 4 to 12 need.
    """

    senders: tuple[int, ...]

    @nn.compact
    def __call__(
        self, stages: list[Waves], present: Bool[Array, "batch sensor"]
    ) -> list[Float[Array, "batch time _channel"]]:
        count, channels = len(stages), stages[0].shape[-1]
        projection = self.param("projection", lambda _: jnp.eye(count))
        scale = self.param("scale", nn.initializers.ones, channels)

        # Signals lead, since an innermost axis this short cannot be vectorised.
        worn = present.T[:, :, None, None]
        stacked = jnp.where(worn, jnp.stack(stages), 0)
        rows = zip(stacked, projection[..., None, None, None], strict=True)
        hidden = nn.relu(sum(signal * row for signal, row in rows))
        weighted = jax.nn.softmax(hidden * scale, axis=0, where=worn) * stacked

        def received(signal: int) -> list[Waves]:
            listens = signal not in self.senders or len(self.senders) == count
            return [weighted[sender] for sender in self.senders if listens and sender != signal]

        return [jnp.concatenate([own, *received(n)], axis=-1) for n, own in enumerate(stacked)]


def signal_order(sensors: Sequence[Sensor]) -> list[int]:
    """The paper's order: ECG, BVP, EDA, respiration, temperature. Within a kind, as given."""
    return sorted(
        range(len(sensors)), key=lambda index: sets.Waves.kinds.index(sensors[index].kind)
    )


def senders_of(connection_type: str, sensors: Sequence[Sensor]) -> tuple[int, ...]:
    """Indices into `sensors`, for I, II, III, or names and kinds joined by commas."""
    order, kinds = signal_order(sensors), {sensor.name: sensor.kind for sensor in sensors}
    types = {"I": order[:1], "II": order[1:2], "III": order}
    if connection_type in types:
        return tuple(sorted(types[connection_type]))
    names: set[str] = set()
    try:
        for term in connection_type.split(","):
            names.update([term] if term in kinds else select_sensors(kinds, [term]))
    except InputError as error:
        raise InputError(f"attx_type must be I, II, III, search or sensors. {error}") from None
    return tuple(index for index, sensor in enumerate(sensors) if sensor.name in names)
