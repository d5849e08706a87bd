"""BrainVision: a `.vhdr` header, the samples that it describes, and the markers of a `.vmrk`.

The samples must be binary, not ASCII. Times are local. In a BIDS tree, the files named `sub-01_...`
are one subject.

It has been tested on generated files only.
"""

import re
from contextlib import suppress
from datetime import datetime
from pathlib import PureWindowsPath
from typing import NamedTuple

import numpy as np
from jaxtyping import Real

from jaxstress.data.columns.channels import Hints
from jaxstress.data.devices import bids
from jaxstress.data.devices.named_channels import Channel, Contents, Run, read_contents
from jaxstress.data.formats import text
from jaxstress.data.formats.files import Entry, get_folder, parsing
from jaxstress.data.readers import device_reader
from jaxstress.data.recording import Recording
from jaxstress.data.signals import Tag
from jaxstress.errors import InputError, warn

_TYPES = {"INT_16": "i2", "UINT_16": "u2", "INT_32": "i4", "IEEE_FLOAT_32": "f4"}
_MAX_CELLS = 5_000_000
# The dates of segments come from the computer's clock, which drifts from the amplifier's.
_SHORTEST_PAUSE_S = 0.1


class _Marker(NamedTuple):
    name: str
    sample: int
    is_segment: bool
    date: datetime | None


def find(root: Entry) -> list[Entry]:
    """The headers at a path. A file of samples or markers stands for the header beside it."""
    if not root.is_folder and root.find_files(".eeg", ".vmrk"):
        return list(filter(None, [_find_beside(root, f"{root.path.stem}.vhdr")]))
    return bids.find_in_tree(root, ".vhdr")


def load(file: Entry, hints: Hints) -> Recording:
    stem, header = file.path.stem, _read_settings(file)
    with parsing("BrainVision header"):
        rate_hz = 1e6 / text.parse_number(header["samplinginterval"])
        count = int(header["numberofchannels"])
        described = [_split_fields(header[f"ch{number + 1}"], 4) for number in range(count)]
        samples = _read_samples(file, header, count)
        markers = _read_markers(file, header)
        firsts, starts_s = _find_segments(markers, rate_hz)
        channels = []
        for (label, _, resolution, unit), counts in zip(described, samples, strict=True):
            parts = np.split(counts * text.parse_number(resolution or "1"), firsts[1:])
            runs = list(map(Run, parts, [rate_hz] * len(parts), starts_s))
            channels.append(Channel(label, unit or "µV", runs))
        tags = []
        for marker in (each for each in markers if each.sample or not each.is_segment):
            segment = max(0, int(np.searchsorted(firsts, marker.sample, "right")) - 1)
            time_s = starts_s[segment] + (marker.sample - firsts[segment]) / rate_hz
            tags.append(Tag(time_s, marker.name))
    started = next((each.date for each in markers if each.is_segment and not each.sample), None)
    return read_contents(Contents(channels, started, tags), bids.name_subject(file), stem, hints)


def _read_settings(file: Entry) -> dict[str, str]:
    """A file's values by lower-case key. Later sections repeat `Ch1=`, so the first counts."""
    content = text.read_delimited(file, max_cells=_MAX_CELLS).content.decode()
    pairs = re.findall(r"(?m)^ *(\w+) *=(.*)", content)
    return {key.lower(): value.strip() for key, value in reversed(pairs)}


def _split_fields(value: str, count: int) -> list[str]:
    fields = [field.strip().replace(r"\1", ",") for field in value.split(",")]
    return (fields + [""] * count)[:count]


def _find_beside(file: Entry, *names: str) -> Entry | None:
    """The first of these files that exists. People rename the files but not the names in them."""
    folder = get_folder(file)
    found = (folder.child(PureWindowsPath(name).name.lower()) for name in names)
    return next(filter(None, found), None)


def _read_samples(
    file: Entry, header: dict[str, str], count: int
) -> Real[np.ndarray, "channel sample"]:
    stated = {key: value.upper() for key, value in header.items()}
    if (
        stated.get("dataformat") != "BINARY"
        or stated.get("datatype", "TIMEDOMAIN") != "TIMEDOMAIN"
        or stated.get("binaryformat") not in _TYPES
    ):
        raise InputError(f"holds no binary time series. Export it as one of {', '.join(_TYPES)}.")
    named = header["datafile"]
    if not (data := _find_beside(file, named, file.path.stem + PureWindowsPath(named).suffix)):
        raise InputError(f"its samples, {named}, are not beside it. Keep the files together.")
    order = ">" if stated.get("usebigendianorder") == "YES" else "<"
    dtype, content = np.dtype(order + _TYPES[stated["binaryformat"]]), data.read_bytes()
    length, rest = divmod(len(content), dtype.itemsize * count)
    if rest or length < int(header.get("datapoints", 0)):
        raise InputError(f"{data.name} is cut short, or has other than {count} channels.")
    values = np.frombuffer(content, dtype)
    is_by_channel = stated.get("dataorientation") == "VECTORIZED"
    return values.reshape(count, length) if is_by_channel else values.reshape(length, count).T


def _read_markers(file: Entry, header: dict[str, str]) -> list[_Marker]:
    named = header.get("markerfile", "")
    if not (found := _find_beside(file, named, f"{file.path.stem}.vmrk")):
        if named:
            warn(f"{file.path}: its markers, {named}, are not beside it, so it has no tags.")
        return []
    markers = []
    for key, value in reversed(_read_settings(found).items()):
        if re.fullmatch(r"mk\d+", key):
            kind, description, position, _, _, stamp = _split_fields(value, 6)
            date = None
            with suppress(ValueError):  # None, or only zeros.
                date = datetime.strptime(stamp[:20], "%Y%m%d%H%M%S%f")
            sample = max(int(position) - 1, 0)
            markers.append(_Marker(description or kind, sample, kind == "New Segment", date))
    return sorted(markers, key=lambda marker: marker.sample)


def _find_segments(markers: list[_Marker], rate_hz: float) -> tuple[list[int], list[float]]:
    """The first sample after each pause, and its time, from the dates of New Segment markers."""
    dated = [(each.sample, each.date) for each in markers if each.is_segment and each.date]
    firsts, starts_s = [0], [0.0]
    for sample, date in dated[1:]:
        start_s = (date - dated[0][1]).total_seconds() + dated[0][0] / rate_hz
        if start_s > starts_s[-1] + (sample - firsts[-1]) / rate_hz + _SHORTEST_PAUSE_S:
            firsts.append(sample)
            starts_s.append(start_s)
    return firsts, starts_s


READER = device_reader("a BrainVision .vhdr file", find, load)
