"""Stamped chunks of several sensors in, whole slices out, whatever the clocks do.

A slice closes once every connected sensor has reached its end, or any is the lag past it. The lag
may be 600 s at most.

- A sensor that joins late, stalls or drops out leaves a gap, and the others decide meanwhile. NaN,
  infinite and implausible values are gaps too.
- Samples whose slice has closed, or whose times were pushed already, are dropped with a warning.
- A chunk whose stamp is within the jitter of the expected time follows the last one. To mark a
  shorter gap, push NaN or set the jitter to 0.
- A chunk that is further off, as from a drifting clock, moves to the nearest sample time. That
  leaves a gap or drops the overlap.
- A stamp more than a day from the stream's time, or a wrong number of channels, raises `InputError`
  and leaves the state unchanged.

A chunk is held if it starts over 3 s, and over its own length, after it was due, or if it ends over
30 s plus the lag before that. The same sensor's next stamp decides what becomes of it:

- If that returns to the time before, the held chunk is dropped with a warning.
- If it bears out a jump forwards, there is a gap, with a warning if the whole stream skips over 30
  s.
- If it bears out a jump back, the samples follow the last ones, with a warning. `origin_s` goes
  back too, so that `start_s` runs on.

A sensor whose clock does not jump with another's is moved along by the same time until it does,
with a warning. A held chunk is also taken when the other sensors reach its time, or at `flush()`,
unless it is shorter than a slice and over 30 s off.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxstress.dsp.resample import Samples
from jaxstress.errors import InputError
from jaxstress.features.kinds import KINDS
from jaxstress.features.schema import SLICE_S
from jaxstress.live.buffer import Buffer, BufferState
from jaxstress.live.clock_warnings import ClockWarnings

# A stamp may be this far ahead on its own word: if it is wrong, the sensor still has half a slice.
TRUSTED_S = SLICE_S / 2
# Samples from further back than this and the lag are no repeats: their clock was set back.
JUMP_S = 30.0
# Every slice of a gap is stepped through, so this bounds the work of one call.
MAX_JUMP_S = 86_400.0


class Slice(NamedTuple):
    """A closed slice, with the samples of each sensor that has begun, at its kind's rate."""

    number: int
    samples: dict[str, Samples]


class Clock(NamedTuple):
    """One sensor's clock. `offset_s` is how far the stream's clock has jumped without it.

    `held` is a chunk whose stamp, `held_s`, jumped and is yet to be borne out, or else is empty.
    """

    offset_s: Float[np.ndarray, ""]
    held_s: Float[np.ndarray, ""]
    held: Samples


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
        self._kinds: dict[str, str] = {}
        self._offsets_s: dict[str, float] = {}
        self._held: dict[str, _Chunk] = {}
        self._warn = ClockWarnings()

    def connect(self, sensor: str, kind: str, rate_hz: float) -> None:
        if sensor not in self.buffers or self.buffers[sensor].rate_hz != rate_hz:
            self.buffers[sensor] = Buffer(KINDS[kind], rate_hz, self._lag_s)
            self._kinds[sensor], self._offsets_s[sensor] = kind, 0.0
            self._held.pop(sensor, None)

    @property
    def now_s(self) -> float:
        """How far the stream has come, from the origin."""
        return max([self._slices * SLICE_S, *(each.end_s for each in self.buffers.values())])

    def push(self, sensor: str, values: Samples, time_s: float | None) -> Iterator[Slice]:
        buffer, held = self.buffers[sensor], self._held.get(sensor)
        if time_s is not None:
            time_s = self._check_time(time_s, self._offsets_s[sensor])
        elif held:
            time_s = held.time_s + held.length_s
        elif self._slices and not buffer.started:
            raise InputError(f"{sensor} joins after the first slice. Give its first push a time_s.")
        length_s = len(values) / buffer.rate_hz
        self._warn.of_time(sensor, time_s, length_s)
        self._warn.of_unit(sensor, self._kinds[sensor], values, length_s, self._slices)
        if time_s is None:
            self._write(sensor, values, None)
        else:
            if held:
                self._judge(sensor, held, time_s)
                yield from self._close_due()
            chunk = _Chunk(values, time_s, length_s)
            if self._jump_s(sensor, chunk):
                self._held[sensor] = chunk._replace(values=values.astype(float))
            else:
                self._write(sensor, values, self._on_stream_clock(sensor, time_s))
        yield from self._close_due()

    def flush(self, time_s: float | None) -> Iterator[Slice]:
        if math.isnan(self.origin_s):
            return
        if time_s is None:
            # A short chunk from far off would add nothing but empty slices, so it waits on.
            for sensor, held in list(self._held.items()):
                if held.length_s >= SLICE_S or abs(self._jump_s(sensor, held)) <= JUMP_S:
                    self._follow(sensor)
        until_s = self.now_s if time_s is None else self._check_time(time_s) - self.origin_s
        yield from self._close_due(math.floor(until_s / SLICE_S + 1e-7))

    @property
    def state(self) -> TimelineState:
        clocks = {}
        for name, buffer in self.buffers.items():
            held = self._held.get(name) or _Chunk(buffer.values[:0], math.nan, 0.0)
            clocks[name] = Clock(*map(np.array, (self._offsets_s[name], held.time_s, held.values)))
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
            except (ValueError, OverflowError):
                raise InputError(f"The state's times of {name} are impossible.") from None
            if rows := len(clock.held):
                held[name] = _Chunk(np.array(clock.held), float(clock.held_s), rows / old.rate_hz)
        self.origin_s, self._slices, self.buffers, self._held = origin_s, slices, restored, held
        self._offsets_s = {name: float(clock.offset_s) for name, clock in state.clocks.items()}

    def _check_time(self, time_s: float, offset_s: float = 0.0) -> float:
        if not math.isfinite(time_s):
            raise InputError(f"A time must be a number of seconds, not {time_s}.")
        jump_s = float(time_s) - self.origin_s - self.now_s
        if min(abs(jump_s), abs(jump_s + offset_s)) > MAX_JUMP_S:
            raise InputError(
                f"The time {time_s:.3f} s is {jump_s:+,.0f} s from the stream's, and the limit is "
                "a day. Give all sensors' times on one clock, in seconds and not in ms, or start a "
                "new Detector."
            )
        return float(time_s)

    def _on_stream_clock(self, sensor: str, time_s: float) -> float:
        """A stamp on the stream's clock. An offset lasts until the sensor's clock jumps too."""
        if offset_s := self._offsets_s[sensor]:
            apart_s = time_s - self.origin_s - self.now_s
            if abs(apart_s) <= max(abs(apart_s + offset_s), self._lag_s + TRUSTED_S):
                self._offsets_s[sensor] = 0.0
        return time_s + self._offsets_s[sensor]

    def _jump_s(self, sensor: str, chunk: _Chunk) -> float:
        """How far a chunk lies from where the sensor's next one is due, or 0 if that is near."""
        buffer, start_s = (
            self.buffers[sensor],
            self._on_stream_clock(sensor, chunk.time_s) - self.origin_s,
        )
        due_s = buffer.end_s if buffer.end_s >= self._slices * SLICE_S else self.now_s
        if start_s - due_s > max(TRUSTED_S, self._jitter_s, chunk.length_s):
            return start_s - due_s
        # A sensor that is only late goes on from its own last chunk.
        last_s = buffer.end_s
        if not buffer.started and self.finds_origin and not self._slices:
            last_s = due_s = 0.0
        went_back = start_s + chunk.length_s < last_s - JUMP_S - max(self._lag_s, self._jitter_s)
        return start_s - due_s if went_back else 0.0

    def _judge(self, sensor: str, held: _Chunk, next_s: float) -> None:
        """Follows the held chunk if the next stamp bears it out, and drops it if not.

        Other sensors have no say, since one bad packet of a device stamps them all alike.
        """
        jump_s, since_s = self._jump_s(sensor, held), next_s - held.time_s
        # The next stamp must be nearer to the held one than to the time before the jump.
        if not jump_s or (since_s - held.length_s) / jump_s > -0.5:
            self._follow(sensor)
        else:
            del self._held[sensor]
            self._warn.of_stray(sensor, jump_s)

    def _follow(self, sensor: str) -> None:
        """Takes the held chunk at its word. A jump forwards is a gap; one back moves the origin."""
        held = self._held.pop(sensor)
        time_s, jump_s = self._on_stream_clock(sensor, held.time_s), self._jump_s(sensor, held)
        if jump_s < 0:
            # A round binary number adds to each time without error.
            jump_s = round(jump_s * 2**16) / 2**16
            self.origin_s += jump_s
            for buffer in self.buffers.values():
                buffer.first_s += jump_s
        else:
            jump_s = max(time_s - self.origin_s - self.now_s, 0.0)
        self._write(sensor, held.values, time_s)
        if abs(jump_s) > self._lag_s + TRUSTED_S:
            for other in self.buffers.keys() - {sensor}:
                self._offsets_s[other] += jump_s
        if abs(jump_s) > JUMP_S:
            self._warn.of_jump(sensor, jump_s)

    def _write(self, sensor: str, values: Samples, time_s: float | None) -> None:
        buffer = self.buffers[sensor]
        index = self._locate(buffer, time_s)
        arrived, first_open = buffer.arrived, buffer.first_of(self._slices)
        first = max(index, arrived, first_open)
        buffer.write(first, values[first - index :])
        buffer.arrived = max(arrived, index + len(values))
        if index < arrived:
            self._warn.of_repeats(sensor)
        if max(index, arrived) < min(first_open, buffer.arrived):
            self._warn.of_lateness(sensor)
        if self._offsets_s[sensor]:
            self._warn.of_other_clock(sensor, self._offsets_s[sensor])

    def _locate(self, buffer: Buffer, time_s: float | None) -> int:
        """The index of a chunk's first sample. A sensor's first chunk starts its count."""
        if buffer.started:
            return buffer.arrived if time_s is None else buffer.index_at(time_s, self._jitter_s)
        if time_s is None:
            time_s = 0.0 if math.isnan(self.origin_s) else self.origin_s
        buffer.first_s = time_s
        if self.finds_origin and not self._slices:
            self.origin_s = float(np.fmin(self.origin_s, time_s))
        for each in self.buffers.values():
            each.align(self.origin_s, self._slices)
        return 0

    def _close_due(self, at_least: int = 0) -> Iterator[Slice]:
        """Closes the slices that are due, or more, to make `at_least` in all."""
        while self._slices < at_least or self._is_due():
            # The stream itself bears out a held chunk by reaching it.
            for sensor, held in list(self._held.items()):
                start_s = self._on_stream_clock(sensor, held.time_s) - self.origin_s
                if start_s <= (self._slices + 1) * SLICE_S and self._jump_s(sensor, held) >= 0:
                    self._follow(sensor)
            taken = ((name, each.take(self._slices)) for name, each in self.buffers.items())
            samples = {name: each for name, each in taken if each is not None}
            self._slices += 1
            yield Slice(self._slices - 1, samples)

    def _is_due(self) -> bool:
        if self.now_s >= (self._slices + 1) * SLICE_S + self._lag_s:
            return True
        return bool(self.buffers) and all(b.covers(self._slices) for b in self.buffers.values())
