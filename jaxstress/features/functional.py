"""Several sensors' features as pure functions, for `jit`, `vmap`, `grad` and `lax.scan`."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxstress.data.recording import Signal
from jaxstress.errors import InputError, choose
from jaxstress.features import stream
from jaxstress.features.extract import Extractor, count_slices, cut_chunks, find_fault
from jaxstress.features.kinds import KINDS
from jaxstress.features.schema import Sensor, WithSensors
from jaxstress.features.sets import Streamed


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class State(WithSensors):
    """A pytree of all that `step` remembers. Its `sensors`, `columns` and `widths` are static."""

    streams: dict[str, stream.State]
    sensors: tuple[Sensor, ...] = field(metadata={"static": True})
    look_back_s: float = field(metadata={"static": True})


class Measured(NamedTuple):
    """A slice's features in their units, NaN where missing, and which sensors were usable."""

    values: Float[Array, "*batch column"]
    present: Bool[Array, "*batch sensor"]


def init(kinds: Mapping[str, str], look_back_s: float = 60.0) -> State:
    """The state before a recording's first slice. Sensors are in the order of their names.

    Args:
        kinds: Each sensor's kind, by its name.
        look_back_s: The most seconds that a feature covers: a multiple of 6, up to 60.

    Example:
        >>> state = jaxstress.features.init({"wrist_eda": "eda", "wrist_temp": "temp"})
        >>> state.widths, state.columns[0]
        ((24, 7), 'wrist_eda.mean_6s')
    """
    own, pairs = Streamed(look_back=look_back_s), sorted(kinds.items())
    if not pairs:
        raise InputError("Name at least one sensor, as in {'wrist_eda': 'eda'}.")
    streams = {n: stream.init(choose("kind of sensor", k, KINDS), look_back_s) for n, k in pairs}
    return State(streams, tuple(Sensor(n, k, own.features(k)) for n, k in pairs), look_back_s)


def step(
    state: State, slices: Mapping[str, Float[Array, "sample channel"]]
) -> tuple[State, Measured]:
    """One slice of every sensor: the new state, and the row that `extract_features` gives.

    Args:
        state: From `init`, or from the step before.
        slices: `[sample, channel]` by sensor: 6 s at its kind's rate, as from `cut`. NaN and
            implausible samples are gaps.

    Example:
        >>> state = jaxstress.features.init({"skin": "temp"})
        >>> slices = {"skin": jnp.full((10, 24, 1), 33.0)}  # [slice, sample, channel]
        >>> state, output = jax.lax.scan(jaxstress.features.step, state, slices)
        >>> output.values.shape, output.present.shape, round(float(output.values[-1, 0]))
        ((10, 7), (10, 1), 33)
    """
    kinds = {each.name: KINDS[each.kind] for each in state.sensors}
    chex.assert_equal(sorted(slices), [*kinds])
    streams, outputs = stream.step_sensors(kinds, state.streams, slices)
    values = [
        Extractor(kinds[name], features, state.look_back_s).read(outputs[name].table)
        for name, _, features in state.sensors
    ]
    present = jnp.stack([each.present for each in outputs.values()])
    return replace(state, streams=streams), Measured(jnp.concatenate(values), present)


def cut(
    signal: Signal, duration_s: float | None = None
) -> Float[np.ndarray, "slice sample channel"]:
    """A signal as slices for `step`: resampled on the host, with NaN for implausible samples.

    The bits of such a NaN tell the pipeline that a band is off, or that a unit is wrong.

    Args:
        signal: At any rate that its kind accepts.
        duration_s: The recording's, so that all its sensors get as many slices. Default: its own.

    Example:
        >>> cut(jaxstress.Signal("eda", np.ones(1000), rate_hz=16)).shape
        (10, 24, 1)
    """
    if fault := find_fault(signal):
        raise InputError(f"The signal cannot be cut: {fault}")
    slices = count_slices(signal.end_s if duration_s is None else duration_s, "The signal")
    return np.concatenate([*cut_chunks(signal, slices)])[:slices]
