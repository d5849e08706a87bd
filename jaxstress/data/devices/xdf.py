"""XDF, in which Lab Streaming Layer is recorded, through the optional package pyxdf.

A stream's sensors are known by its channel labels, its type or its name. `--columns` maps a label,
a stream, or `Stream 2` for that stream's second channel. The stamps give the rate, and losses of
over 0.2 s are gaps. Marker streams give the tags. The recording is dated by the file's creation,
which can be seconds off. In a BIDS tree, the files named `sub-01_...` are one subject. A file
that was cut short is read up to there, and one with a damaged chunk is refused.

It has been tested on generated files only.
"""

import io
import re
import threading
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from functools import cached_property
from typing import Any

import numpy as np
from jaxtyping import Float, Shaped
from scipy.ndimage import minimum_filter1d

from jaxstress.data.columns import frames
from jaxstress.data.columns.channels import Hints
from jaxstress.data.columns.names import IGNORE, interpret, match_targets, plain_name
from jaxstress.data.columns.units import convert
from jaxstress.data.devices import assembly, bids, xdf_chunks
from jaxstress.data.devices.assembly import Channel, Contents, Run, Samples, find_code_onsets
from jaxstress.data.formats import dates
from jaxstress.data.formats.files import Entry
from jaxstress.data.readers import device_reader
from jaxstress.data.recording import Recording, Tag
from jaxstress.data.sensors import KINDS, SENSOR_TYPES
from jaxstress.errors import InputError, import_optional, parsing, warn

_MARKERS = re.compile(r"(?i)marker|trigger|event|(?<![a-z])tags?\b")
_AXES = ["x", "y", "z"]
# LSL's own clock counts from when the computer was started.
_FIRST_UNIX_S = 1e9
# Samples that come late catch up within the one, and a loss lasts at least the other.
_CATCH_UP_S = 5.0
_SHORTEST_LOSS_S = 0.2
_MOST_STRAY_S = 2.0
# pyxdf parses through a buffer that all threads share.
_PARSER = threading.Lock()


@dataclass(frozen=True, eq=False)
class _Stream:
    type: str
    name: str
    labels: Sequence[str]
    units: Sequence[str]
    nominal_hz: float
    stamps_s: Float[np.ndarray, " sample"]
    values: Shaped[np.ndarray, "sample channel"]

    @property
    def is_markers(self) -> bool:
        words = self.type if self.nominal_hz else f"{self.type} {self.name}"
        return self.values.dtype.kind not in "iuf" or bool(_MARKERS.search(words))

    @cached_property
    def timing(self) -> tuple[list[int], list[float], float]:
        """The samples that follow a loss, the time of each run's first sample, and the true rate.

        Stamps tell when samples arrived. A loss is a delay from which they never catch up.
        """
        stamps_s = self.stamps_s
        rate_hz = nominal_hz = self.nominal_hz
        width = min(len(stamps_s), max(3, round(_CATCH_UP_S * rate_hz)))
        delays_s = stamps_s - np.arange(len(stamps_s)) / rate_hz
        lasting_s = minimum_filter1d(delays_s, width, mode="nearest", origin=-(width // 2))
        step_s = np.median(np.diff(stamps_s)) if len(stamps_s) > 1 else 0.0
        firsts = np.flatnonzero(np.diff(lasting_s) > max(_SHORTEST_LOSS_S, 1.5 * step_s)) + 1
        runs_s = np.split(stamps_s, firsts)
        places = np.concatenate([np.arange(len(run)) - (len(run) - 1) / 2 for run in runs_s])
        times_s = np.concatenate([run - run.mean() for run in runs_s])
        # The stated rate stands if the stamps cannot tell it from the true one.
        if places @ times_s > 0 and np.abs(places).max() > 1:
            fitted_hz = float(places @ places / (places @ times_s))
            if len(stamps_s) * abs(1 / fitted_hz - 1 / rate_hz) > 0.02:
                rate_hz = fitted_hz
        if np.quantile(np.abs(times_s - places / rate_hz), 0.9) > _MOST_STRAY_S:
            raise InputError(f"the stamps of {self.name} fit no steady rate. Map it to ignore.")
        if abs(rate_hz / nominal_hz - 1) > 0.02:
            warn(f"{self.name} states {nominal_hz:g} Hz, but its stamps give {rate_hz:.5g} Hz.")
        starts_s = [float(np.median(run - np.arange(len(run)) / rate_hz)) for run in runs_s]
        return firsts.tolist(), starts_s, rate_hz


def load(file: Entry, hints: Hints) -> Recording:
    pyxdf = import_optional("pyxdf", "formats", "reading it needs the package")
    with parsing("XDF file"):
        content = io.BytesIO(xdf_chunks.take_whole_chunks(file.read_bytes(), file.path))
        with _PARSER:
            # pyxdf's own smoothing spreads a loss of under 500 samples over the whole stream.
            parsed, header = pyxdf.load_xdf(content, dejitter_timestamps=False)
        streams = [_read_stream(each, file) for each in parsed if len(each["time_stamps"])]
        if not streams:
            raise InputError("holds no samples. Record it again.")
        # The order in the file is that in which the streams happened to be found.
        streams.sort(key=lambda stream: (stream.type, stream.name))
        created = _get_text((header or {}).get("info"), "datetime")
        streams, started = _align_streams(_drop_untimed(streams, file), created, file)
        tags = [tag for stream in streams if stream.is_markers for tag in _read_tags(stream)]
        sampled = [stream for stream in streams if not stream.is_markers]
        channels, answered = _make_channels(sampled, hints.columns)
    unknown = {name: to for name, to in hints.columns.items() if plain_name(name) not in answered}
    contents, hints = Contents(channels, started, tags), replace(hints, columns=unknown)
    return assembly.read_contents(contents, bids.name_subject(file), file.path.stem, hints)


def _find_elements(element: Any, *path: str) -> list[Any]:
    """The XML elements at a path, in the lists and dicts that pyxdf makes of them."""
    found = [element]
    for key in path:
        found = [each for one in found if isinstance(one, dict) for each in one.get(key, ())]
    return found


def _get_text(element: Any, *keys: str) -> str:
    texts = (each for key in keys for each in _find_elements(element, key) if isinstance(each, str))
    return next(texts, "").strip()


def _read_stream(parsed: Mapping[str, Any], file: Entry) -> _Stream:
    info, stamps_s = parsed["info"], parsed["time_stamps"]
    name, values = _get_text(info, "name"), np.asarray(parsed["time_series"])
    written = _get_text(parsed.get("footer", {}).get("info"), "sample_count")
    if int(written or 0) > len(stamps_s) + 1:
        warn(f"{file.path}: is damaged, so {name} has {len(stamps_s)} of its {written} samples.")
    if not np.isfinite(stamps_s).all():
        raise ValueError(f"{name} has stamps that are not numbers")
    described = _find_elements(info, "desc", "channels", "channel") + [None] * values.shape[1]
    labels = [_get_text(each, "label", "name") for each in described[: values.shape[1]]]
    units = [_get_text(each, "unit") for each in described[: values.shape[1]]]
    nominal_hz = float(_get_text(info, "nominal_srate"))
    return _Stream(_get_text(info, "type"), name, labels, units, nominal_hz, stamps_s, values)


def _drop_untimed(streams: list[_Stream], file: Entry) -> list[_Stream]:
    """The streams without markers whose clock no signal has, as nothing tells when they came."""
    clocks = {each.stamps_s[0] < _FIRST_UNIX_S for each in streams if not each.is_markers}
    kept = [each for each in streams if (each.stamps_s[0] < _FIRST_UNIX_S) in clocks] or streams
    if len(kept) < len(streams):
        warn(f"{file.path}: markers are left out, as only they or the signals are in Unix time.")
    return kept


def _align_streams(
    streams: Sequence[_Stream], created: str, file: Entry
) -> tuple[list[_Stream], datetime | None]:
    """The streams timed from the earliest, and its date. Some senders stamp in Unix time."""
    firsts_s = [float(stream.stamps_s[0]) for stream in streams]
    lsl_s = min((first for first in firsts_s if first < _FIRST_UNIX_S), default=None)
    unix_s = min((first for first in firsts_s if first >= _FIRST_UNIX_S), default=None)
    started = dates.parse_if_valid(created)
    if unix_s is not None:
        if lsl_s is not None:
            warn(
                f"{file.path}: some streams are stamped in Unix time and some on LSL's clock, so "
                "the earliest of each are taken to start together. Check the tags."
            )
        started = datetime.fromtimestamp(unix_s, UTC)
    zeros_s = [(lsl_s if first < _FIRST_UNIX_S else unix_s) or 0.0 for first in firsts_s]
    pairs = zip(streams, zeros_s, strict=True)
    return [replace(each, stamps_s=each.stamps_s - zero_s) for each, zero_s in pairs], started


def _read_tags(stream: _Stream) -> Iterator[Tag]:
    is_text = stream.values.dtype.kind not in "iuf"
    is_sampled = stream.nominal_hz and not is_text
    marked = find_code_onsets(stream.values[:, 0]) if is_sampled else range(len(stream.values))
    for index in marked:
        cells = (cell if is_text else f"{cell:.10g}" for cell in stream.values[index])
        yield Tag(stream.stamps_s[index], " ".join(cells).strip())


def _make_channels(
    streams: list[_Stream], given: Mapping[str, str]
) -> tuple[list[Channel], set[str]]:
    """The channels, and the names in the user's mapping that one of them answers to.

    A user may name a channel's label, its stream, or both. Where nobody does, a sensor's name
    comes from its label or kind alone, because a stream's name often holds a serial number.
    """
    channels, answered, seen = [], set[str](), Counter[str]()
    for stream in streams:
        for index, guess in enumerate(_guess_headers(stream)):
            label = f"{stream.name} {stream.labels[index] or index + 1}"
            names = (label, f"{stream.name} {index + 1}", stream.labels[index], stream.name)
            answered.update(map(plain_name, names))
            means = next(iter(filter(None, map(match_targets(names, given).get, names))), "")
            if guess and not means:
                seen[key := plain_name(guess)] += 1
                label = guess if seen[key] == 1 else f"{guess} {seen[key]}"
            channel = Channel(label, stream.units[index], [], means or ("" if guess else IGNORE))
            channels.append(_add_samples(channel, stream, stream.values[:, index]))
    return channels, answered


def _add_samples(channel: Channel, stream: _Stream, values: Samples) -> Channel:
    """The channel with its samples, unless it is ignored."""
    header = channel.header
    (meaning,) = interpret([header], {header: channel.means} if channel.means else {})
    if meaning.role == IGNORE or len(values) < 2:
        return channel
    stamps_s, column = np.maximum.accumulate(stream.stamps_s), values[:, None].astype(float)
    if meaning.role == "ibi":
        column[column <= 0] = np.nan
        if np.isnan(column).all():
            return channel
        column = convert(column, "ibi", meaning.unit, stream.name)[0]
        channel = channel._replace(unit="s", means=channel.means.partition("[")[0])
    elif stream.nominal_hz:
        firsts, starts_s, rate_hz = stream.timing
        runs = map(Run, np.split(values, firsts), [rate_hz] * len(starts_s), starts_s)
        return channel._replace(runs=list(runs))
    signal = frames.space_by_stamps(meaning.role, column, stamps_s - stamps_s[0])
    run = Run(signal.values[:, 0], signal.rate_hz, stamps_s[0] + signal.start_s)
    return channel._replace(runs=[run])


def _guess_headers(stream: _Stream) -> list[str]:
    """A header for each channel that is a sensor: by its label, or else by its stream."""
    place = interpret([stream.name], {})[0].place
    labels = stream.labels
    # Beside a heart rate, RR is beat intervals if it comes with the beats, and else breathing.
    known = {} if stream.nominal_hz else {"RR": "ibi"}
    meanings = interpret([f"{a} [{b}]" for a, b in zip(labels, stream.units, strict=True)], known)
    axes = [plain_name(label) for label in labels]
    # Bare axes would make a gyroscope an accelerometer.
    pairs = zip(meanings, axes, strict=True)
    named = [each.role in KINDS and axis not in _AXES for each, axis in pairs]
    if any(named):
        return [
            f"{place} {'ibi' if each.role == 'ibi' else label}".strip() if is_sensor else ""
            for label, each, is_sensor in zip(labels, meanings, named, strict=True)
        ]
    by_type, by_name = (interpret([text], {})[0] for text in (stream.type, stream.name))
    whole = by_type if by_type.role != IGNORE else by_name
    if whole.role not in KINDS or any(each.role not in (IGNORE, *KINDS) for each in meanings):
        return [""] * len(labels)
    if len(labels) == 1:
        axis = by_name.axis or by_type.axis or meanings[0].axis
        return [f"{place} {whole.role} {axis}".strip()]
    if len(labels) != SENSOR_TYPES[whole.role].channels:
        return [""] * len(labels)
    axes = axes if sorted(axes) == _AXES else _AXES
    return [f"{place} {whole.role} {axis}".strip() for axis in axes]


READER = device_reader("an XDF file", lambda root: bids.find_in_tree(root, ".xdf"), load)
