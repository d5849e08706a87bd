"""Raw samples in as they arrive, a decision out for every slice."""

import math
from collections.abc import Mapping, Sequence
from datetime import UTC, datetime
from pathlib import Path
from weakref import WeakKeyDictionary

import jax
import numpy as np
from numpy.typing import ArrayLike

from jaxstress.data.columns.names import interpret
from jaxstress.dsp.resample import Samples
from jaxstress.errors import InputError, choose
from jaxstress.evaluation.alarms import Alarm, AlarmState
from jaxstress.features.extract import fault_of
from jaxstress.features.kinds.builtin import KINDS
from jaxstress.features.schema import SLICE_S
from jaxstress.features.states.judge import Judge
from jaxstress.features.states.reasons import are_usable, given
from jaxstress.inference.loading import as_model
from jaxstress.inference.model import Model
from jaxstress.storage.guard import at_home
from jaxstress.streaming import snapshot
from jaxstress.streaming.baseline import Calibrator, GivenBaseline, Row
from jaxstress.streaming.decision import Decision, dated, decide
from jaxstress.streaming.features import FeatureStepper
from jaxstress.streaming.state import State, checked
from jaxstress.streaming.stepper import NetworkStepper
from jaxstress.streaming.timeline import Slice, Timeline

MAX_LAG_S = 600.0
MAX_RATE_HZ = 50_000.0
# The years 2001 to 2286. A smaller time may count from when a device was switched on.
_UNIX_TIMES_S = (1e9, 1e10)

# Each model's compiled step with an empty cache, so that a second detector compiles nothing.
_STEPPERS: WeakKeyDictionary[Model, NetworkStepper] = WeakKeyDictionary()


class Detector:
    """Gives what `predict` gives for the same samples, while they arrive.

    `rates_hz` names the sensors that will be pushed: any of the model's, by its name or by kind.
    A slice closes once all of them have reached its end, or any is `lag_s` past it. A time stamp
    within `jitter_s` of where a sensor's last push ended continues it. Slices count from
    `origin_s`: by default, the earliest sample pushed before the first slice closes. A calibrated
    model needs a `baseline` from `measure_baseline`, or "first" for the start of the stream.
    The alarm follows the class `watch`: by default `stress`, if the model has it. For a model of
    the stress index, it follows the index / 100. Its levels are the model's unless given: as a
    rule, 0.7 and 0.3. `thresholds` change those of the model's states.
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
    ) -> None:
        for name, seconds in {"lag": lag_s, "jitter": jitter_s}.items():
            if not 0 <= seconds <= MAX_LAG_S:
                raise InputError(f"The {name} must be from 0 to {MAX_LAG_S:g} s, not {seconds}.")
        if origin_s is not None and not math.isfinite(origin_s):
            raise InputError(f"The origin must be a time in seconds, not {origin_s}.")
        model = as_model(model, with_baseline=baseline is not None)
        self.model, self.lag_s, self.jitter_s = model, float(lag_s), float(jitter_s)
        self._timeline = Timeline(self.lag_s, self.jitter_s, origin_s)
        self._judging, self._alarm_state = model.with_thresholds(thresholds), AlarmState()
        self._judge = Judge({s.name: s.kind for s in model.sensors}, self._judging.thresholds)
        self._judged = self._judge.init()
        self._alarm = Alarm.of(self._judging.thresholds, alarm_on, alarm_off)
        self._watch, self._widths = watch, model.widths
        if watch:
            choose("class", watch, dict.fromkeys(model.classes))
        self._calibration = Calibrator(model, baseline)
        self._given: dict[str, str] = {}
        for name, rate_hz in rates_hz.items():
            self.connect(name, rate_hz)
        self._features = FeatureStepper(model)
        self._network = _stepper(model)

    def connect(self, sensor: str, rate_hz: float) -> None:
        """Adds a sensor whose rate was not known at the start, or changes a sensor's rate."""
        kind = self.model.kinds.get(sensor) or interpret([sensor], {})[0].role
        own = self.model.match({sensor: kind})[sensor]
        if (other := self._given.get(own, sensor)) != sensor:
            raise InputError(f"{other} and {sensor} are both the model's {own}. Give one of them.")
        if own in self._calibration.lacking:
            raise InputError(
                f"The baseline has nothing of {own}. Measure it again with that sensor, or leave "
                "the sensor out."
            )
        if fault := fault_of(kind, KINDS[kind].channels, rate_hz):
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
        jumps waits for the sensor's next one, and is dropped unless that bears it out.
        """
        buffer = choose("connected sensor", sensor, self._timeline.buffers)
        values = _checked(sensor, samples, buffer.kind.channels)
        if not len(values):
            return []
        return [self._decide(each) for each in self._timeline.push(sensor, values, time_s)]

    def flush(self, time_s: float | None = None) -> list[Decision]:
        """Stops waiting: closes each slice that ends by `time_s`, or by the newest sample."""
        return [self._decide(each) for each in self._timeline.flush(time_s)]

    @property
    def origin_s(self) -> float:
        """The clock time that `start_s` counts from; NaN until it is known.

        It goes back with a clock that does, so that `start_s` runs on.
        """
        return self._timeline.origin_s

    @property
    def time_s(self) -> float:
        """The clock time that the stream has reached. A stray time stamp does not move it."""
        return self.origin_s + self._timeline.now_s

    @property
    def baseline(self) -> Row | None:
        """The person's baseline, once there is one. It serves their later streams too."""
        known = self.model.settings.calibration and not self._calibration.missing
        return self._calibration.baseline.flat() if known else None

    @property
    def state(self) -> State:
        """All that it remembers, as NumPy arrays whose shapes are fixed, but for a held chunk.

        It can be set, and an impossible state is refused.
        """
        origin_s, slices, buffers, clocks = self._timeline.state
        return State(
            origin_s,
            slices,
            buffers,
            self._features.state,
            self._calibration.state,
            jax.tree.leaves(self._network.state),
            np.array(self._alarm_state.on),
            np.array(self._alarm_state.silent),
            clocks,
            np.array(self._judged, float),
        )

    @state.setter
    def state(self, state: State) -> None:
        state = checked(state, like=self.state)
        self._timeline.state = state.origin_s, state.slices, state.buffers, state.clocks
        self._features.state, self._calibration.state = state.features, state.calibration
        self._network.state = state.cache
        self._alarm_state = AlarmState(bool(state.alarm), int(state.silent))
        self._judged = state.judged.tolist()

    def save(self, path: str | Path) -> None:
        """Writes the state and the options, whole or not at all."""
        options = {
            "rates_hz": {name: buffer.rate_hz for name, buffer in self._timeline.buffers.items()},
            "lag_s": self.lag_s,
            "jitter_s": self.jitter_s,
            "origin_s": None if self._timeline.finds_origin else self.origin_s,
            "alarm_on": self._alarm.on,
            "alarm_off": self._alarm.off,
            "watch": self._watch,
            "thresholds": ",".join(self._judging.settings.thresholds),
        }
        snapshot.write(at_home(path), self.model, options, self.state)

    @classmethod
    def restore(cls, model: Model | str | Path, path: str | Path) -> "Detector":
        """A detector that goes on where the saved one was."""
        saved = snapshot.Snapshot(at_home(path), model := as_model(model), as_model(model, True))
        model = saved.model
        baseline: GivenBaseline = "first" if model.settings.calibration else None
        with snapshot.blaming(saved.path):
            detector = cls(model, baseline=baseline, **saved.options)
            detector.state = saved.state(detector.state)
        return detector

    def _decide(self, closed: Slice) -> Decision:
        taken = {own: closed.samples[name] for own, name in self._given.items()}
        slices = [taken.get(sensor.name) for sensor in self.model.sensors]
        values, present, signs = self._features(slices)
        self._judged, found = self._judge.step(self._judged, signs, present.tolist())
        reasons = np.array(found)
        usable = present & are_usable(reasons)
        inputs, present = self._calibration(values, given(present, reasons), usable)
        reasons = self._judging.with_unfamiliar(reasons, inputs, closed.number * SLICE_S)
        present = given(present, reasons)
        output = self._network.step(np.where(present.repeat(self._widths), inputs, np.nan), present)
        alarming = (self._alarm, self._watch or self.model.watched, self._alarm_state)
        self._alarm_state, decision = decide(
            self.model, closed.number * SLICE_S, output, present, reasons, *alarming
        )
        is_unix = _UNIX_TIMES_S[0] <= self.origin_s < _UNIX_TIMES_S[1]
        return dated(decision, datetime.fromtimestamp(self.origin_s, UTC) if is_unix else None)


def _stepper(model: Model) -> NetworkStepper:
    if model not in _STEPPERS:
        _STEPPERS[model] = NetworkStepper(model.network, model.variables, model.objective.estimate)
    return _STEPPERS[model].fork()


def _checked(sensor: str, samples: ArrayLike, channels: int) -> Samples:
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
