"""The formats of clinics and EEG labs: WFDB records, EDF and BDF files, and BrainVision.

All are dated in local time. WFDB needs the optional package wfdb, and EDF and BDF need edfio.

- In EDF and BDF, annotations, a `Marker` channel and BioSemi's `Status` give the tags, and
  BioSemi's `Plet` is `bvp`. Of its `GSR1` and `GSR2`, the first that is not flat is `eda`.
- A pause is a gap. That before a new epoch of BioSemi's, or before a BrainVision segment without a
  date, has no known length. It is read as 60 s, and leaves the recording undated.
- For WFDB, give the `.hea` file, unpacked. A record of several segments is one recording of at most
  100 million samples. The comments in its `.atr` file are tags, and the beats there are not.
- BrainVision has a `.vhdr` header, the samples that it describes, which must be binary, and the
  markers of a `.vmrk`. In a BIDS tree, the files named `sub-01_...` are one subject.

It has been tested on real EDF and WFDB files, and on generated EDF+D, BDF and BrainVision files.
"""

import re
from contextlib import suppress
from datetime import datetime
from pathlib import PureWindowsPath
from typing import Any

import numpy as np
from jaxtyping import Int

from jaxstress.data.columns.channels import Hints
from jaxstress.data.columns.clock import MAX_SAMPLES
from jaxstress.data.columns.names import IGNORE, TAG, plain_name
from jaxstress.data.devices import bids
from jaxstress.data.devices.assembly import Channel, Contents, Run, find_code_onsets, read_contents
from jaxstress.data.devices.pauses import Pauses, Starts, insert_pauses, measure_pauses
from jaxstress.data.formats import dates, text
from jaxstress.data.formats.files import MEGABYTE, Entry, entry_at, get_folder
from jaxstress.data.readers import device_reader
from jaxstress.data.recording import Recording, Tag
from jaxstress.errors import InputError, import_optional, parsing, warn
from jaxstress.job_log import note_input

_MAX_HEADER_BYTES = 10 * MEGABYTE
_EDF_SUFFIXES = (".edf", ".bdf")
# BioSemi's pulse sensor, and the thermometer inside a Faros.
_MEANINGS = {"plet": "bvp", "dev temperature": IGNORE}
_NEW_EPOCH = 1 << 16
_WFDB_COMMENT = '"'

# wfdb has no error of its own for a damaged file.
_FAULTS = (ValueError, LookupError, TypeError, OSError, ArithmeticError, AttributeError)

_VHDR_TYPES = {"INT_16": "i2", "UINT_16": "u2", "INT_32": "i4", "IEEE_FLOAT_32": "f4"}
_VHDR_MAX_CELLS = 5_000_000
_Settings = dict[str, str]


def find(root: Entry) -> list[Entry]:
    """One record or file, or those of a folder, which are one subject each."""
    if not root.is_folder:
        suffix = root.path.suffix
        is_samples = suffix in (".dat", ".mat") and root.path.with_suffix(".hea").is_file()
        return [root] if suffix == ".hea" or is_samples else root.find_files(*_EDF_SUFFIXES)
    records = root.find_files(".hea", *_EDF_SUFFIXES)
    segments = {name for file in records for name in _list_segments(file)}
    return [file for file in records if file.path.stem not in segments]


def load(file: Entry, hints: Hints) -> Recording:
    read = _read_edf if file.path.suffix.lower() in _EDF_SUFFIXES else _read_wfdb
    return read_contents(read(file), file.path.stem, file.path.stem, hints)


def _list_segments(header: Entry) -> list[str]:
    """The records that a multi-segment WFDB record is made of. Other records have none."""
    if header.path.suffix != ".hea":
        return []
    content = header.read_bytes(_MAX_HEADER_BYTES).decode("latin-1")
    lines = [line.split() for line in content.splitlines()]
    names = [words[0] for words in lines if words and not words[0].startswith("#")]
    return names[1:] if names and "/" in names[0] else []


def _read_wfdb(file: Entry) -> Contents:
    wfdb = import_optional("wfdb", "wfdb", "reading it needs the package")
    if not file.path.is_file():
        raise InputError("a WFDB record cannot be read inside a zip. Unpack it.")
    note_input(file.path.parent, named=False)  # where annotations may appear
    path = str(entry_at(file.path).path.absolute().with_suffix(""))
    with parsing("WFDB record", "Check that its .hea and .dat files are whole and side by side."):
        header = wfdb.rdheader(path, rd_segments=True)
        for part in filter(None, [header, *(getattr(header, "segments", None) or ())]):
            for name in (f"{part.record_name}.hea", *(getattr(part, "file_name", None) or ())):
                note_input(file.path.parent / name)
        is_too_long = (header.sig_len or 0) * header.n_sig > MAX_SAMPLES
        record = header if is_too_long else wfdb.rdrecord(path, smooth_frames=False)
    if is_too_long or not record.n_sig:
        raise InputError(f"holds no samples, or over the limit of {MAX_SAMPLES:,}. Split it.")
    note_input(file.path.with_suffix(".hea"))
    described = zip(
        record.sig_name, record.units, record.e_p_signal, record.samps_per_frame, strict=True
    )
    channels = [
        Channel(label, "" if unit == "NU" else unit, [Run(values, float(record.fs * count))])
        for label, unit, values, count in described
    ]
    tags = _read_wfdb_comments(wfdb, path, file, record.fs)
    return Contents(channels, record.base_datetime, tags)


def _read_wfdb_comments(wfdb: Any, path: str, file: Entry, rate_hz: float) -> list[Tag]:
    """The comments among a record's reference annotations, which are mostly beats."""
    if not (annotations := file.path.with_suffix(".atr")).is_file():
        return []
    try:
        entry_at(annotations).read_bytes(_MAX_HEADER_BYTES)
        notes = wfdb.rdann(path, "atr")
        return [
            Tag(sample / (notes.fs or rate_hz), note.strip("\0 "))
            for sample, symbol, note in zip(notes.sample, notes.symbol, notes.aux_note, strict=True)
            if symbol == _WFDB_COMMENT
        ]
    except _FAULTS as fault:
        warn(f"{annotations}: cannot be read ({fault}), so the record has no tags.")
        return []


def _read_edf(file: Entry) -> Contents:
    edfio = import_optional("edfio", "edf", "reading it needs the package")
    content = file.read_bytes()
    is_bdf = content.startswith(b"\xff")
    with parsing("BDF file" if is_bdf else "EDF file"):
        edf = (edfio.read_bdf if is_bdf else edfio.read_edf)(content, header_encoding="latin-1")
        tags = [Tag(each.onset, each.text) for each in edf.annotations]
        channels, epochs, meanings = [], {}, _MEANINGS | _name_skin_channels(edf)
        for signal in edf.signals:
            values, means = signal.data, meanings.get(plain_name(signal.label), "")
            if is_bdf and signal.label == "Status":
                values, means = _mask_triggers(signal.digital), TAG
                firsts = find_code_onsets(signal.digital & _NEW_EPOCH)
                epochs = dict.fromkeys(firsts / signal.sampling_frequency, np.nan)
            run = Run(values, signal.sampling_frequency)
            channels.append(Channel(signal.label, signal.physical_dimension, [run], means))
        started = None
        with suppress(ValueError):  # An anonymised date.
            started = datetime.combine(edf.startdate, edf.starttime)
        contents = Contents(channels, started, tags)
        if edf.is_continuous:
            return insert_pauses(contents, epochs)
        pauses = _read_pauses(content, edf, bytes_per_sample=3 if is_bdf else 2)
        return insert_pauses(contents, pauses)._replace(tags=tags)  # Their onsets count the pauses.


def _name_skin_channels(edf: Any) -> dict[str, str]:
    """The meanings of BioSemi's two inputs for GSR, which it saves whether or not they are used."""
    inputs = [each for each in edf.signals if each.label in ("GSR1", "GSR2")]
    used = [plain_name(each.label) for each in inputs if np.diff(each.digital).any()]
    named = dict(zip(used, ("eda", "eda_2"), strict=False))
    return {"gsr 1": IGNORE, "gsr 2": IGNORE} | named if used else {}


def _read_pauses(content: bytes, edf: Any, bytes_per_sample: int) -> Pauses:
    """The pauses between data records. edfio tells only whether there are any."""
    count = int(content[252:256])
    labels = np.frombuffer(content, "S16", count, 256)
    lengths = np.frombuffer(content, "S8", count, 256 + 216 * count).astype(int)
    keeper = next(index for index, label in enumerate(labels) if b"DF Annotations" in label)
    first = edf.bytes_in_header_record + bytes_per_sample * lengths[:keeper].sum()
    places = first + bytes_per_sample * lengths.sum() * np.arange(edf.num_data_records)
    onsets_s = np.array([float(re.split(b"[\x14\x15]", content[at : at + 40])[0]) for at in places])
    pauses = enumerate(np.diff(onsets_s) - edf.data_record_duration, start=1)
    return {row * edf.data_record_duration: each_s for row, each_s in pauses if abs(each_s) > 1e-6}


def _mask_triggers(status: Int[np.ndarray, " sample"]) -> Int[np.ndarray, " sample"]:
    """The 16 inputs of BioSemi's Status channel, without the amplifier's flags above them."""
    are_unconnected = (status & 0xFF00 == 0xFF00).all()
    return status & (0xFF if are_unconnected else 0xFFFF)


def _find_vhdr(root: Entry) -> list[Entry]:
    """The headers at a path. A file of samples or markers stands for the header beside it."""
    if not root.is_folder and root.find_files(".eeg", ".vmrk"):
        return list(filter(None, [_find_beside(root, f"{root.path.stem}.vhdr")]))
    return bids.find_in_tree(root, ".vhdr")


def _load_vhdr(file: Entry, hints: Hints) -> Recording:
    stem, header = file.path.stem, _read_settings(file)
    with parsing("BrainVision header"):
        rate_hz = 1e6 / text.parse_number(header["samplinginterval"])
        count = int(header["numberofchannels"])
        described = [_split_fields(header[f"ch{number + 1}"], 4) for number in range(count)]
        samples = _read_samples(file, header, count)
        tags, starts = _read_markers(file, header, rate_hz)
        channels = [
            Channel(label, unit or "µV", [Run(counts * text.parse_number(step or "1"), rate_hz)])
            for (label, _, step, unit), counts in zip(described, samples, strict=True)
        ]
        pauses = measure_pauses(starts, rate_hz)
        contents = insert_pauses(Contents(channels, starts.get(0), tags), pauses)
    return read_contents(contents, bids.name_subject(file), stem, hints)


def _read_settings(file: Entry) -> _Settings:
    """A file's values by lower-case key. Later sections repeat `Ch1=`, so the first counts."""
    content = text.read_delimited(file, max_cells=_VHDR_MAX_CELLS).content.decode()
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


def _read_samples(file: Entry, header: _Settings, count: int) -> np.ndarray:
    """The counts, with a row for each channel."""
    stated = {key: value.upper() for key, value in header.items()}
    if (
        stated.get("dataformat") != "BINARY"
        or stated.get("datatype", "TIMEDOMAIN") != "TIMEDOMAIN"
        or stated.get("binaryformat") not in _VHDR_TYPES
    ):
        raise InputError(
            f"holds no binary time series. Export it as one of {', '.join(_VHDR_TYPES)}."
        )
    named = header["datafile"]
    if not (data := _find_beside(file, named, file.path.stem + PureWindowsPath(named).suffix)):
        raise InputError(f"its samples, {named}, are not beside it. Keep the files together.")
    order = ">" if stated.get("usebigendianorder") == "YES" else "<"
    dtype, content = np.dtype(order + _VHDR_TYPES[stated["binaryformat"]]), data.read_bytes()
    length, rest = divmod(len(content), dtype.itemsize * count)
    if rest or length < int(header.get("datapoints", 0)):
        raise InputError(f"{data.name} is cut short, or has other than {count} channels.")
    values = np.frombuffer(content, dtype)
    is_by_channel = stated.get("dataorientation") == "VECTORIZED"
    return values.reshape(count, length) if is_by_channel else values.reshape(length, count).T


def _read_markers(file: Entry, header: _Settings, rate_hz: float) -> tuple[list[Tag], Starts]:
    """The markers as tags, and the starts of the segments."""
    named = header.get("markerfile", "")
    if not (found := _find_beside(file, named, f"{file.path.stem}.vmrk")):
        if named:
            warn(f"{file.path}: its markers, {named}, are not beside it, so it has no tags.")
        return [], {}
    tags, starts = [], Starts()
    for key, value in reversed(_read_settings(found).items()):
        if re.fullmatch(r"mk\d+", key):
            kind, description, position, _, _, stamp = _split_fields(value, 6)
            time_s = max(int(position) - 1, 0) / rate_hz
            if time_s or kind != "New Segment":
                tags.append(Tag(time_s, description or kind))
            if kind == "New Segment":
                starts[time_s] = dates.parse_if_valid(stamp[:20], "%Y%m%d%H%M%S%f")
    return tags, starts


READER = device_reader("a WFDB record, or an EDF or BDF file", find, load)
BRAINVISION_READER = device_reader("a BrainVision .vhdr file", _find_vhdr, _load_vhdr)
