"""Stamped chunks of several sensors in, whole slices out, whatever the clocks do.

A slice closes once every connected sensor has reached its end, or any is the lag past it. The lag
may be 600 s at most.

- A sensor that joins late, stalls or drops out leaves a gap, and the others decide meanwhile. NaN,
  infinite and implausible values are gaps too.
- Samples whose slice has closed, or whose times were pushed already, are dropped with a warning.
- A chunk follows the last one if its stamp is within the jitter of the expected time, or within the
  scatter that the sensor's stamps have shown, up to 0.5 s. To mark a shorter gap, push NaN, or set
  the jitter to 0, which takes each stamp at its word.
- A chunk that is further off waits up to 2 s, unless it is a slice long. If later stamps catch up,
  as after a stall, it follows too. If not, it moves, which leaves a gap or drops the overlap.
- Samples that drift 0.5 s from their stamps are moved back to them, across a gap.
- Stamps in ms, µs or ns, or a wrong number of channels, raise `InputError`.

A chunk has jumped if it starts over 3 s, and over its own length, after it was due, or if it ends
over 30 s plus the lag before that. The same sensor's next stamp decides what becomes of it:

- If that returns to the time before, the chunk is dropped with a warning.
- If it bears out a jump forwards, there is a gap, with a warning if the whole stream skips over 30
  s.
- If it bears out a jump back, or one of over a day, the samples follow the last ones, with a
  warning. `origin_s` moves too, so that `start_s` runs on. The same goes for a jump from the very
  first stamp that is over 30 s, and over 30 times that chunk's length.
- Once a slice has closed, a jump forwards of a day to ten years is a pause. A gap of two minutes
  stands for it before the origin moves, so that an alarm lapses and look-backs start afresh.

A sensor whose clock does not jump with another's is moved along by the same time until it does,
with a warning. A waiting chunk is also taken when the other sensors reach its time, or at
`flush()`, unless it is shorter than a slice and over 30 s off.
"""

import math
from collections.abc import Iterator
from itertools import accumulate
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxstress.dsp.resample import Samples
from jaxstress.errors import InputError
from jaxstress.evaluation.alarms import LAPSE_S
from jaxstress.features.kinds import KINDS
from jaxstress.features.schema import SLICE_S
from jaxstress.live.buffer import Buffer, BufferState
from jaxstress.live.clock_warnings import ClockWarnings
from jaxstress.live.delay import CATCH_UP_S, SLACK_S, Delay

# A stamp may be this far ahead on its own word: if it is wrong, the sensor still has half a slice.
TRUSTED_S = SLICE_S / 2
# Samples from further back than this and the lag are no repeats: their clock was set back.
JUMP_S = 30.0
# Every slice of a gap is stepped through, so this bounds the work of one call.
MAX_JUMP_S = 86_400.0
# A longer jump is no pause, but a clock that is set from a default such as 1970.
MAX_PAUSE_S = 3650 * 86_400.0
# Unix time in ms is over this, and in seconds it is under for 3,000 years.
MAX_TIME_S = 1e11


class Slice(NamedTuple):
    """A closed slice, with the samples of each sensor that has begun, at its kind's rate."""

    number: int
    samples: dict[str, Samples]


class Clock(NamedTuple):
    """One sensor's clock. `offset_s` is how far the stream's clock has jumped without it.

    `held` are the samples that wait for later stamps, and `held_s` is their first stamp.
    `also_held` has the row and the stamp of each further chunk among them.
    """

    offset_s: Float[np.ndarray, ""]
    held_s: Float[np.ndarray, ""]
    held: Samples
    also_held: Float[np.ndarray, "chunk 2"]
    delay: Float[np.ndarray, " 3"]


class _Chunk(NamedTuple):
    values: Samples
    time_s: float
    length_s: float


class TimelineState(NamedTuple):
    """All that a timeline remembers, in NumPy arrays."""

    origin_s: Float[np.ndarray, ""]
    slices: Int[np.ndarray, ""]
    buffers: dict[str, BufferState]
    clocks: dict[str, Clock]


class Timeline:
    """The sensors' buffers on one clock. `slices` of them are closed, counted from `origin_s`."""

    def __init__(self, lag_s: float, jitter_s: float, origin_s: float | None) -> None:
        self._lag_s, self._jitter_s = lag_s, jitter_s
        self.finds_origin = origin_s is None
        self.origin_s, self._slices = math.nan if origin_s is None else float(origin_s), 0
        self.buffers: dict[str, Buffer] = {}
        self._offsets_s: dict[str, float] = {}
        self._held: dict[str, list[_Chunk]] = {}
        self._delays: dict[str, Delay] = {}
        self._warn = ClockWarnings()

    def connect(self, sensor: str, kind: str, rate_hz: float) -> None:
        if sensor not in self.buffers or self.buffers[sensor].rate_hz != rate_hz:
            self.buffers[sensor] = Buffer(KINDS[kind], rate_hz, self._lag_s)
            self._offsets_s[sensor], self._held[sensor], self._delays[sensor] = 0.0, [], Delay()

    @property
    def now_s(self) -> float:
        """How far the stream has come, from the origin."""
        return max([self._slices * SLICE_S, *(each.end_s for each in self.buffers.values())])

    def push(self, sensor: str, values: Samples, time_s: float | None) -> Iterator[Slice]:
        buffer, held = self.buffers[sensor], self._held[sensor]
        if time_s is not None:
            time_s = _check_time(time_s)
        elif held:
            time_s = held[-1].time_s + held[-1].length_s
        elif self._slices and not buffer.started:
            raise InputError(f"{sensor} joins after the first slice. Give its first push a time_s.")
        length_s = len(values) / buffer.rate_hz
        self._warn.of_unit(sensor, buffer.kind.name, values, length_s, self._slices)
        if time_s is None:
            self._write(sensor, values, None)
            yield from self._close_due()
            return
        if held and self._delays[sensor].stamps == 1:
            steps_s = np.diff([buffer.first_s, held[0].time_s, time_s])
            _check_seconds(sensor, steps_s / [buffer.arrived / buffer.rate_hz, held[0].length_s])
        held.append(_Chunk(values.astype(float), time_s, length_s))
        if len(held) > 1:
            yield from self._close_pause(sensor)
        while held and self._release(sensor, waits=True):
            yield from self._close_due()

    def flush(self, time_s: float | None) -> Iterator[Slice]:
        if math.isnan(self.origin_s):
            return
        for sensor, held in self._held.items() if time_s is None else ():
            # A short chunk from far off would add nothing but empty slices, so it waits on.
            while held and (
                held[0].length_s >= SLICE_S or abs(self._jump_s(sensor, held[0])) <= JUMP_S
            ):
                yield from self._close_pause(sensor)
                self._release(sensor, waits=False)
                yield from self._close_due()
        until_s = self.now_s if time_s is None else _check_time(time_s) - self.origin_s
        if abs(until_s - self.now_s) > MAX_JUMP_S:
            raise InputError(f"{time_s} s is over a day from the stream's time. Use one clock.")
        yield from self._close_due(math.floor(until_s / SLICE_S + 1e-7))

    @property
    def state(self) -> TimelineState:
        clocks = {}
        for name, buffer in self.buffers.items():
            held = self._held[name] or [_Chunk(buffer.values[:0], math.nan, 0.0)]
            values, times_s, _ = zip(*held, strict=True)
            also = np.c_[np.cumsum([*map(len, values)])[:-1], times_s[1:]]
            parts = self._offsets_s[name], times_s[0], np.vstack(values), also, self._delays[name]
            clocks[name] = Clock(*map(np.array, parts))
        buffers = {name: buffer.state for name, buffer in self.buffers.items()}
        return TimelineState(np.array(self.origin_s), np.array(self._slices), buffers, clocks)

    @state.setter
    def state(self, state: TimelineState) -> None:
        """Takes a state of the right shapes."""
        origin_s, slices, restored, held = float(state.origin_s), int(state.slices), {}, {}
        for name, old in self.buffers.items():
            buffer = restored[name] = Buffer(old.kind, old.rate_hz, self._lag_s)
            buffer.state, clock = state.buffers[name], state.clocks[name]
            try:
                buffer.align(origin_s, slices)
                parts = np.split(np.array(clock.held), [*map(int, clock.also_held[:, 0])])
            except (ValueError, OverflowError):
                raise InputError(f"The state's times of {name} are impossible.") from None
            pairs = zip(parts, np.r_[clock.held_s, clock.also_held[:, 1]].tolist(), strict=True)
            held[name] = [_Chunk(x, at_s, len(x) / old.rate_hz) for x, at_s in pairs if len(x)]
        self.origin_s, self._slices, self.buffers, self._held = origin_s, slices, restored, held
        self._offsets_s = {name: float(clock.offset_s) for name, clock in state.clocks.items()}
        self._delays = {name: Delay(*clock.delay.tolist()) for name, clock in state.clocks.items()}

    def _on_stream_clock(self, sensor: str, time_s: float) -> float:
        """A stamp on the stream's clock. An offset lasts until the sensor's clock jumps too."""
        if offset_s := self._offsets_s[sensor]:
            apart_s = time_s - self.origin_s - self.now_s
            if abs(apart_s) <= max(abs(apart_s + offset_s), self._lag_s + TRUSTED_S):
                self._offsets_s[sensor] = 0.0
        return time_s + self._offsets_s[sensor]

    def _jump_s(self, sensor: str, chunk: _Chunk) -> float:
        """How far a chunk lies from where the sensor's next one is due, or 0 if that is near."""
        buffer = self.buffers[sensor]
        start_s = self._on_stream_clock(sensor, chunk.time_s) - self.origin_s
        due_s = buffer.end_s if buffer.end_s >= self._slices * SLICE_S else self.now_s
        if start_s - due_s > max(TRUSTED_S, self._jitter_s, chunk.length_s):
            return start_s - due_s
        # A sensor that is only late goes on from its own last chunk.
        last_s = buffer.end_s
        if not buffer.started and self.finds_origin and not self._slices:
            last_s = due_s = 0.0
        went_back = start_s + chunk.length_s < last_s - JUMP_S - max(self._lag_s, self._jitter_s)
        return start_s - due_s if went_back else 0.0

    def _release(self, sensor: str, waits: bool) -> bool:
        """Writes or drops a sensor's first held chunk, unless it `waits` for more stamps."""
        chunk, *later = held = self._held[sensor]
        if not (jump_s := self._jump_s(sensor, chunk)):
            return self._place(sensor, waits)
        if waits and not later:
            return False
        del held[0]
        if _is_stray(chunk, later, jump_s):
            self._warn.of("stray", sensor, jump_s)
        else:
            self._follow(sensor, chunk, jump_s)
        return True

    def _place(self, sensor: str, waits: bool) -> bool:
        """Writes a first held chunk that has not jumped, once the stamps tell where it belongs."""
        buffer, held, delay = self.buffers[sensor], self._held[sensor], self._delays[sensor]
        time_s, late_s = self._on_stream_clock(sensor, held[0].time_s), 0.0
        if buffer.started and self._jitter_s:
            due_s = buffer.first_s + buffer.arrived / buffer.rate_hz - self._offsets_s[sensor]
            dues_s = accumulate((each.length_s for each in held), initial=due_s)
            lates_s = [each.time_s - at_s for each, at_s in zip(held, dues_s, strict=False)]
            waits &= held[-1].time_s - held[0].time_s < CATCH_UP_S and held[0].length_s < SLICE_S
            if (shift_s := delay.find_shift_s(lates_s, self._jitter_s, waits)) is None:
                return False
            was_late = shift_s < 0 and self._is_unconfirmed(sensor) and not self._slices
            if was_late and np.ptp(lates_s[:2]) < SLACK_S:  # The first stamp is the odd one.
                self._start(buffer, buffer.first_s + shift_s)
                lates_s[0], shift_s = lates_s[0] - shift_s, 0.0
            if not shift_s and abs(delay.mean_s) > max(SLACK_S, self._jitter_s, 1 / buffer.rate_hz):
                shift_s, delay = delay.mean_s, delay._replace(mean_s=0.0)
                buffer.mask_last()  # Or a beat interval would span the drift that is dropped.
            late_s = lates_s[0] - round(shift_s * buffer.rate_hz) / buffer.rate_hz
        self._write(sensor, held.pop(0).values, time_s - late_s)
        self._delays[sensor] = delay.add(late_s, self._jitter_s)
        return True

    def _is_unconfirmed(self, sensor: str) -> bool:
        """Whether a sensor has just one stamp, and less than a slice of samples."""
        buffer = self.buffers[sensor]
        return self._delays[sensor].stamps == 1 and buffer.arrived < SLICE_S * buffer.rate_hz

    def _follow(self, sensor: str, chunk: _Chunk, jump_s: float) -> None:
        """Takes a chunk that jumped at its word. The time between is a gap, or the origin moves."""
        time_s = self._on_stream_clock(sensor, chunk.time_s)
        is_first = self.finds_origin and max(each.stamps for each in self._delays.values()) == 1
        is_first &= not self._is_pause(jump_s)
        if was_early := is_first and jump_s > JUMP_S * max(self.now_s, 1):
            jump_s = time_s - self.origin_s - max(self.buffers[sensor].end_s, 0.0)
        if is_reset := was_early or not 0 < jump_s <= MAX_JUMP_S:
            # A round binary number adds to each time without error.
            jump_s = round(jump_s * 2**21) / 2**21
            self.origin_s += jump_s
            for buffer in self.buffers.values():
                buffer.first_s += jump_s
        else:
            jump_s = max(time_s - self.origin_s - self.now_s, 0.0)
        self._write(sensor, chunk.values, time_s)
        self._delays[sensor] = self._delays[sensor].add(0.0, self._jitter_s)
        if abs(jump_s) > self._lag_s + TRUSTED_S:
            for other in self.buffers.keys() - {sensor}:
                self._offsets_s[other] += jump_s
        if abs(jump_s) > JUMP_S:
            self._warn.of_jump(sensor, jump_s, is_reset)

    def _write(self, sensor: str, values: Samples, time_s: float | None) -> None:
        buffer = self.buffers[sensor]
        index = self._locate(buffer, time_s)
        arrived, first_open = buffer.arrived, buffer.first_of(self._slices)
        first = max(index, arrived, first_open)
        buffer.write(first, values[first - index :])
        buffer.arrived = max(arrived, index + len(values))
        if index < arrived:
            self._warn.of("repeats", sensor)
        if max(index, arrived) < min(first_open, buffer.arrived):
            self._warn.of("lateness", sensor)
        if self._offsets_s[sensor]:
            self._warn.of("other clock", sensor, self._offsets_s[sensor])

    def _locate(self, buffer: Buffer, time_s: float | None) -> int:
        """The index of a chunk's first sample. A sensor's first chunk starts its count."""
        if buffer.started:
            return buffer.arrived if time_s is None else buffer.index_at(time_s)
        if time_s is None:
            time_s = 0.0 if math.isnan(self.origin_s) else self.origin_s
        self._start(buffer, time_s)
        return 0

    def _start(self, buffer: Buffer, time_s: float) -> None:
        """Sets the time of a sensor's first sample, which may be the origin."""
        buffer.first_s = time_s
        if self.finds_origin and not self._slices:
            self.origin_s = float(np.fmin(self.origin_s, time_s))
        for each in self.buffers.values():
            each.align(self.origin_s, self._slices)

    def _close_due(self, at_least: int = 0) -> Iterator[Slice]:
        """Closes the slices that are due, or more, to make `at_least` in all."""
        while self._slices < at_least or self._is_due():
            for sensor, held in self._held.items():
                while held and self._is_reached(sensor, held[0]):
                    self._release(sensor, waits=False)
            taken = ((name, each.take(self._slices)) for name, each in self.buffers.items())
            samples = {name: each for name, each in taken if each is not None}
            self._slices += 1
            yield Slice(self._slices - 1, samples)

    def _is_pause(self, jump_s: float) -> bool:
        """Whether a jump is a pause that is too long to step through."""
        return self._slices > 0 and MAX_JUMP_S < jump_s < MAX_PAUSE_S

    def _close_pause(self, sensor: str) -> Iterator[Slice]:
        """Closes the empty slices that stand for a pause before the first held chunk, if any."""
        chunk, *later = self._held[sensor]
        jump_s = self._jump_s(sensor, chunk)
        if self._is_pause(jump_s) and not _is_stray(chunk, later, jump_s):
            yield from self._close_due(math.ceil((self.now_s + LAPSE_S) / SLICE_S))

    def _is_reached(self, sensor: str, chunk: _Chunk) -> bool:
        """Whether a held chunk may belong to the slice that is closing."""
        if not (jump_s := self._jump_s(sensor, chunk)):
            return not self.buffers[sensor].covers(self._slices)
        start_s = self._on_stream_clock(sensor, chunk.time_s) - self.origin_s
        return jump_s > 0 and start_s <= (self._slices + 1) * SLICE_S

    def _is_due(self) -> bool:
        last_s = (self._slices + 1) * SLICE_S + self._lag_s
        if any(b.end_s >= last_s and not self._is_unconfirmed(n) for n, b in self.buffers.items()):
            return True
        return bool(self.buffers) and all(b.covers(self._slices) for b in self.buffers.values())


def _is_stray(chunk: _Chunk, later: list[_Chunk], jump_s: float) -> bool:
    """Whether the next stamp is nearer to the time before a chunk's jump than to the chunk.

    Other sensors have no say, since one bad packet of a device stamps them all alike.
    """
    return bool(later) and (later[0].time_s - chunk.time_s - chunk.length_s) / jump_s <= -0.5


def _check_time(time_s: float) -> float:
    if not abs(time_s) < MAX_TIME_S:
        raise InputError(
            f"A time must be a number of seconds, not {time_s}. Give all sensors' times on one "
            "clock, in seconds and not in ms."
        )
    return float(time_s)


def _check_seconds(sensor: str, steps: Float[np.ndarray, " 2"]) -> None:
    """Refuses a smaller unit, by the first steps of the stamps for each second of samples."""
    for unit, per_s in {"ms": 1e3, "µs": 1e6, "ns": 1e9}.items():
        if (abs(steps / per_s - 1) < 0.5).all():
            raise InputError(f"The times of {sensor} are in {unit}. Give them in seconds.")
