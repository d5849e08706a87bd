"""Lab Streaming Layer as a source: streams are found, read and lost while the detector runs.

- A stream's sensors are read from its channel labels, as a table's columns are. Failing that, its
  type and name make it one sensor.
- `--columns` sets the meaning of a label or of a stream's name, as in `Band=wrist_acc[mg]`.
  `NAME:2=ecg` maps a stream's second channel, and `2=ecg` does so for any stream that is not
  understood without it.
- Stated units are converted. An accelerometer without one is judged from gravity over its first 10
  s, and beat intervals from their size. Any other channel must be in its kind's unit.
- Three streams of one axis each, such as EmotiBit's `ACC_X`, `ACC_Y` and `ACC_Z`, are one sensor.
- Stamps are corrected to this machine's clock. A stream that starts over 10 minutes from LSL's
  clock, as in Unix time, is moved onto it, and its drift is not corrected.
- A sensor stays with the first stream that fed it, by name, type and source id.
- A stream with no regular rate is used if it holds beat intervals (`RR`, `IBI`). Other such
  streams, and text, are ignored.
- While all streams are silent, decisions go on without a prediction.
"""

import contextlib
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from jaxstress.errors import InputError, how_to_install, warn
from jaxstress.live.decision import Decision
from jaxstress.live.detector import Detector
from jaxstress.live.lsl_feeds import Chunk, Clocks, Feed
from jaxstress.live.lsl_names import Channels, Description, find_sensors
from jaxstress.live.sources import Packet, cut_packets, merge_by_time

POLL_S = 0.05
TIMEOUT_S = 3.0
_PULL_SAMPLES = 4096


def import_pylsl() -> Any:
    try:
        import pylsl
    except (ImportError, RuntimeError) as error:  # RuntimeError: it found no liblsl.
        cause = str(error).strip().partition("\n")[0]
        raise InputError(
            f"Lab Streaming Layer needs pylsl ({cause}). {how_to_install('lsl')}"
        ) from None
    return pylsl


class Source(NamedTuple):
    """What stays the same when a device starts its stream again."""

    name: str
    type: str
    id: str


@dataclass
class _Inlet:
    """An open stream, and its channels by the model's names for them."""

    source: Source
    inlet: Any
    host: str
    sensors: Mapping[str, Channels]
    shift_s: float | None = None

    def pull(self, clocks: Clocks) -> Iterator[tuple[str, Chunk]]:
        """For each sensor, all that has arrived, timed by this machine's clock."""
        correction_s = self.inlet.time_correction(TIMEOUT_S)
        rows, stamps = [], []
        while (chunk := self.inlet.pull_chunk(0.0, _PULL_SAMPLES))[1]:
            rows += chunk[0]
            stamps += chunk[1]
            if len(chunk[1]) < _PULL_SAMPLES:
                break
        if not stamps:
            return
        values, stamps_s = np.array(rows, float), np.array(stamps)
        if self.shift_s is None:
            self.shift_s = clocks.shift_s(stamps_s, correction_s, self.host)
        times_s = stamps_s + (self.shift_s or correction_s)
        for sensor, channels in self.sensors.items():
            yield sensor, Chunk(times_s, values[:, channels.indices])


class Listener:
    """Feeds a detector from the streams that fit its model, or from those in `names` only.

    A sensor stays with the stream that first fed it, by name and source id, so that another
    person's device cannot take over in a dropout. `tell` gets a line when a stream comes or goes.
    """

    def __init__(
        self,
        detector: Detector,
        sensors: Sequence[str],
        names: Sequence[str],
        columns: Mapping[str, str],
        tell: Callable[[str], None],
    ) -> None:
        self._lsl = import_pylsl()
        self._detector, self._sensors = detector, sensors
        self._names, self._columns, self._tell = names, columns, tell
        self._resolver = self._lsl.ContinuousResolver()
        self._inlets: dict[Source, _Inlet] = {}
        self._skipped: set[str] = set()
        self._owners: dict[tuple[str, str], Source] = {}
        self._feeds: dict[str, Feed] = {}
        self._clocks = Clocks(self._lsl.local_clock)

    def __iter__(self) -> Iterator[Decision]:
        """Never ends. While all streams are silent, slices go on closing with no sensor."""
        self._tell("Waiting for LSL streams. Ctrl-C stops.")
        newest_s, heard = None, 0.0
        while True:
            self._discover()
            arrived = list(merge_by_time(self._pull()))
            for packet in arrived:
                yield from self._detector.push(*packet)
            if arrived:
                newest_s, heard = self._detector.time_s, time.monotonic()
            elif newest_s is not None:
                # Silence is timed here, since a sender's stamps need not follow LSL's clock.
                silent_s = time.monotonic() - heard
                yield from self._detector.flush(newest_s + silent_s - self._detector.lag_s)
            time.sleep(POLL_S)

    def _pull(self) -> list[list[Packet]]:
        found: list[list[Packet]] = []
        for each in list(self._inlets.values()):
            try:
                for sensor, chunk in each.pull(self._clocks):
                    runs = self._feeds[sensor].take(chunk, each.sensors[sensor].axis)
                    lag_s = self._detector.lag_s
                    found.append([part for run in runs for part in cut_packets(sensor, run, lag_s)])
            except (self._lsl.util.LostError, self._lsl.util.TimeoutError):
                self._tell(f"Lost stream {each.source.name!r}.")
                del self._inlets[each.source]
        return found

    def _discover(self) -> None:
        listed = self._resolver.results()
        for info in sorted(listed, key=lambda each: (each.name(), each.source_id())):
            uid, source = info.uid(), Source(info.name(), info.type(), info.source_id())
            wanted = not self._names or source.name in self._names
            # A restarted stream waits until the one before it is known to be lost.
            if not wanted or source in self._inlets or uid in self._skipped:
                continue
            try:
                # The resolver lists a stream for some seconds after it has gone.
                with contextlib.suppress(self._lsl.util.LostError, self._lsl.util.TimeoutError):
                    self._open(info, source)
            except InputError as fault:
                self._skipped.add(uid)
                warn(f"LSL stream {source.name!r} is ignored: {fault}")

    def _open(self, info: Any, source: Source) -> None:
        rate_hz = info.nominal_srate()
        if info.channel_format() == self._lsl.cf_string:
            raise InputError("it holds text, not numbers.")
        inlet = self._lsl.StreamInlet(info, recover=False)
        found = find_sensors(_describe(inlet.info(TIMEOUT_S)), self._columns)
        sensors = self._claim(source, found)
        inlet.open_stream(TIMEOUT_S)
        for sensor, channels in sensors.items():
            feed = Feed(source.name, channels, rate_hz, self._detector.jitter_s)
            self._detector.connect(sensor, feed.rate_hz)
            self._feeds[sensor], self._owners[sensor, channels.axis] = feed, source
        self._inlets[source] = _Inlet(source, inlet, info.hostname(), sensors)
        fed = ", ".join(f"{sensor} {each.axis}".strip() for sensor, each in sensors.items())
        pace = f"at {rate_hz:g} Hz" if rate_hz else "beat by beat"
        self._tell(f"Stream {source.name!r} feeds {fed} {pace}.")

    def _claim(self, source: Source, found: Mapping[str, Channels]) -> dict[str, Channels]:
        """The channels that may feed a sensor, by its name in the model."""
        kinds = {given: channels.kind for given, channels in found.items()}
        matched = self._detector.model.match(kinds, partly=True)
        claimed = {own: found[given] for given, own in matched.items() if own in self._sensors}
        if not claimed:
            raise InputError(f"it holds {', '.join(found)}, not {' or '.join(self._sensors)}.")
        rivals = {
            own: owner
            for (own, axis), owner in self._owners.items()
            if own in claimed and owner != source
            if axis == claimed[own].axis or not (axis and claimed[own].axis)
        }
        if not (free := {own: each for own, each in claimed.items() if own not in rivals}):
            own = next(iter(claimed))
            raise InputError(f"{own} comes from {rivals[own].name!r}. Choose with --streams.")
        return free


def _describe(info: Any) -> Description:
    # pylsl's own getters print to standard output, where the JSON lines go.
    labels, units = [], []
    channel = info.desc().child("channels").child("channel")
    for _ in range(info.channel_count()):
        labels.append(channel.child_value("label"))
        units.append(channel.child_value("unit"))
        channel = channel.next_sibling()
    return Description(info.name(), info.type(), labels, units, bool(info.nominal_srate()))
