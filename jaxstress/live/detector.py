"""Raw samples in as they arrive, a decision out for every slice."""

import math
from collections.abc import Mapping, Sequence
from datetime import UTC, datetime
from pathlib import Path
from typing import Any, Literal, NamedTuple

import jax
import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from jaxstress.data.columns.names import interpret
from jaxstress.dsp.resample import Samples
from jaxstress.errors import InputError, choose
from jaxstress.features import reference
from jaxstress.features.extract import Window, find_format_fault
from jaxstress.features.kinds import KINDS
from jaxstress.features.schema import SLICE_S
from jaxstress.live import snapshot
from jaxstress.live.decision import Decision, add_time, name_decision
from jaxstress.live.engines import Memory, start_engine
from jaxstress.live.timeline import Slice, Timeline, TimelineState
from jaxstress.pipeline import stages
from jaxstress.pipeline.loading import as_model
from jaxstress.pipeline.model import Model
from jaxstress.storage.outputs import at_home

MAX_LAG_S = 600.0
MAX_RATE_HZ = 50_000.0
# The years 2001 to 2286. A smaller time may count from when a device was switched on.
_UNIX_TIMES_S = (1e9, 1e10)

Row = Float[np.ndarray, " statistic"]
GivenBaseline = Row | Literal["first"] | None


class State(NamedTuple):
    """All that a detector remembers: its clock's state, its pipeline's, and any NumPy windows."""

    timeline: TimelineState
    pipeline: stages.State
    windows: dict[str, Window]


class Detector:
    """A clock in front of `pipeline.step`. It gives what `predict` gives, as the samples arrive.

    `rates_hz` names the sensors that will be pushed: any of the model's, by its name or by kind,
    and any others that can tell of wear or exercise. A slice closes once all of them have reached
    its end, or any is `lag_s` past it. A time stamp continues a sensor's last push if it is within
    `jitter_s` of its end, or if later stamps catch up. Slices count from `origin_s`: by default,
    the earliest sample pushed before the first slice closes. A calibrated model needs a `baseline`
    from `measure_baseline`, or "first" for the start of the stream. A reference can start from one,
    or from an earlier detector's. The alarm follows the class `watch`: by default `stress`, if the
    model has it. For a model of the stress index, it follows the index / 100. Its levels are the
    model's unless given: as a rule, 0.7 and 0.3. `thresholds` change those of the model's states.
    With `native`, the step is compiled through C, as by `jaxstress.native`.
    """

    def __init__(
        self,
        model: Model | str | Path,
        rates_hz: Mapping[str, float],
        *,
        lag_s: float = 2.0,
        jitter_s: float = 0.1,
        origin_s: float | None = None,
        baseline: GivenBaseline = None,
        alarm_on: float | None = None,
        alarm_off: float | None = None,
        watch: str | None = None,
        thresholds: Sequence[str] | Mapping[str, float] = (),
        native: bool = False,
    ) -> None:
        for name, seconds in {"lag": lag_s, "jitter": jitter_s}.items():
            if not 0 <= seconds <= MAX_LAG_S:
                raise InputError(f"The {name} must be from 0 to {MAX_LAG_S:g} s, not {seconds}.")
        if origin_s is not None and not math.isfinite(origin_s):
            raise InputError(f"The origin must be a time in seconds, not {origin_s}.")
        self._trained = as_model(model)
        model = self._trained.with_witnesses({n: interpret([n], {})[0].role for n in rates_hz})
        self.model, self.lag_s, self.jitter_s = model, float(lag_s), float(jitter_s)
        self._timeline = Timeline(self.lag_s, self.jitter_s, origin_s)
        judging = model.with_thresholds(thresholds)
        alarm: dict[str, Any] = {"alarm_on": alarm_on, "alarm_off": alarm_off, "watch": watch}
        self._options: Any = alarm | {"thresholds": ",".join(judging.settings.thresholds)}
        self._start = stages.init(judging, baseline=_take_baseline(model, baseline), **alarm)
        self._alarms = bool(self._start.watched != stages.NO_CLASS)
        self._given: dict[str, str] = {}
        for name, rate_hz in rates_hz.items():
            self.connect(name, rate_hz)
        self._engine = start_engine(model, self._start, native)

    def connect(self, sensor: str, rate_hz: float) -> None:
        """Adds a sensor whose rate was not known at the start, or changes a sensor's rate."""
        kind = self.model.kinds.get(sensor) or interpret([sensor], {})[0].role
        own = sensor if sensor in self.model.kinds else self._trained.match({sensor: kind})[sensor]
        if (other := self._given.get(own, sensor)) != sensor:
            raise InputError(f"{other} and {sensor} are both the model's {own}. Give one of them.")
        stages.check_baseline(self.model, self._start, [own])
        if fault := find_format_fault(kind, KINDS[kind].channels, rate_hz):
            raise InputError(f"Sensor {sensor}: {fault}")
        if rate_hz > MAX_RATE_HZ:
            raise InputError(f"Sensor {sensor}: the limit is {MAX_RATE_HZ:g} Hz, not {rate_hz:g}.")
        self._given[own] = sensor
        self._timeline.connect(sensor, kind, float(rate_hz))

    def push(self, sensor: str, samples: ArrayLike, time_s: float | None = None) -> list[Decision]:
        """Takes `(samples,)` or `(samples, channels)`, and returns the slices that they close.

        `time_s` is the time of the first sample, on any clock that all sensors share. Without it
        the samples follow the sensor's last push, or start at the origin. NaN is a gap. Samples
        that repeat earlier times, or whose slice has closed, are dropped. A chunk whose time
        strays waits for the sensor's next ones, which tell a gap from a delay or a wrong stamp.
        """
        buffer = choose("connected sensor", sensor, self._timeline.buffers)
        values = _check_samples(sensor, samples, buffer.kind.channels)
        if not len(values):
            return []
        return [self._decide(each) for each in self._timeline.push(sensor, values, time_s)]

    def flush(self, time_s: float | None = None) -> list[Decision]:
        """Stops waiting: closes each slice that ends by `time_s`, or by the newest sample."""
        return [self._decide(each) for each in self._timeline.flush(time_s)]

    @property
    def origin_s(self) -> float:
        """The clock time that `start_s` counts from; NaN until it is known.

        It moves with a clock that is set, so that `start_s` runs on.
        """
        return self._timeline.origin_s

    @property
    def time_s(self) -> float:
        """The clock time that the stream has reached. A stray time stamp does not move it."""
        return self.origin_s + self._timeline.now_s

    @property
    def baseline(self) -> Row | None:
        """The person's baseline once there is one, or their reference, for a later stream."""
        calibration, person = (state := self._engine.state.pipeline).calibration, state.reference
        if person:
            return reference.flatten(person)
        return calibration.baseline.flat() if calibration and not calibration.missing else None

    @property
    def state(self) -> State:
        """All that it remembers, as NumPy arrays whose shapes are fixed, but for held chunks.

        It can be set, and a state of other shapes is refused.
        """
        return State(self._timeline.state, *self._engine.state)

    @state.setter
    def state(self, state: State) -> None:
        _check_shapes(state, like=self.state)
        self._timeline.state = state.timeline
        self._engine.state = Memory(state.pipeline, state.windows)

    def save(self, path: str | Path) -> None:
        """Writes the state and the options, whole or not at all."""
        options = snapshot.Options(
            rates_hz={name: buffer.rate_hz for name, buffer in self._timeline.buffers.items()},
            lag_s=self.lag_s,
            jitter_s=self.jitter_s,
            origin_s=None if self._timeline.finds_origin else self.origin_s,
            **self._options,
        )
        snapshot.write(at_home(path), self.model, options, self.state)

    @classmethod
    def restore(
        cls, model: Model | str | Path, path: str | Path, *, native: bool = False
    ) -> "Detector":
        """A detector that goes on where the saved one was."""
        saved = snapshot.Snapshot(path := at_home(path), model := as_model(model))
        baseline: GivenBaseline = "first" if model.calibration else None
        with snapshot.blame_file(path):
            detector = cls(model, baseline=baseline, native=native, **saved.options.model_dump())
            detector.state = saved.read_state(detector.state)
        return detector

    def _decide(self, closed: Slice) -> Decision:
        """Take a closed slice through the pipeline."""
        samples = closed.samples
        found = self._engine({own: samples[n] for own, n in self._given.items() if n in samples})
        decision = name_decision(self.model, closed.number * SLICE_S, found, self._alarms)
        is_unix = _UNIX_TIMES_S[0] <= self.origin_s < _UNIX_TIMES_S[1]
        return add_time(decision, datetime.fromtimestamp(self.origin_s, UTC) if is_unix else None)


def _take_baseline(model: Model, baseline: GivenBaseline) -> Any:
    """Turn a detector's `baseline` into the pipeline's. To measure one must be asked for."""
    if baseline is None and model.calibration:
        raise InputError(
            f"The model needs a baseline from {model.calibration.seconds:g} s of the person's "
            "rest. Give baseline=measure_baseline(model, data), or baseline='first' to measure it "
            "on the start of the stream."
        )
    is_first = isinstance(baseline, str) and baseline == "first"
    return None if is_first and model.takes_baseline else baseline


def _check_shapes(state: Any, like: State) -> None:
    """Refuse a state that does not fit. Only held chunks may have another length."""
    if len({*map(jax.tree.structure, (state, like))}) > 1:
        raise InputError("The state is not that of a detector with this model and these sensors.")
    leaves = map(np.asarray, jax.tree.leaves(state))
    for (name, own), leaf in zip(snapshot.name_leaves(like).items(), leaves, strict=True):
        free = int(name.endswith("held"))
        if (leaf.dtype, leaf.ndim, leaf.shape[free:]) != (own.dtype, own.ndim, own.shape[free:]):
            raise InputError(f"The state's {name} has the wrong type or shape.")


def _check_samples(sensor: str, samples: ArrayLike, channels: int) -> Samples:
    """Give pushed samples the shape `[sample, channel]`, or refuse them."""
    try:
        values = np.asarray(samples)
    except ValueError:
        values = np.asarray(None)
    if values.dtype.kind not in "iuf":
        raise InputError(f"The samples of {sensor} are not an array of numbers. Mark gaps as NaN.")
    if (values.ndim < 2 and channels == 1) or not values.size:
        return values.reshape(-1, channels)
    if values.shape[1:] != (channels,):
        raise InputError(
            f"The samples of {sensor} have shape {values.shape}. Give (samples, {channels})."
        )
    return values
