"""WFDB records, and EDF and BDF files, through the optional packages wfdb and edfio.

Both are dated in local time. In EDF and BDF, annotations, a `Marker` channel and BioSemi's `Status`
give the tags, and BioSemi's `Plet` is `bvp`. For WFDB, give the `.hea` file, unpacked. A record of
several segments is one recording of at most 100 million samples. The comments in its `.atr` file
are tags, and the beats there are not.

It has been tested on real EDF and WFDB files, and on generated EDF+D and BDF files.
"""

import re
from contextlib import suppress
from datetime import datetime
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from jaxstress.data.columns.channels import Hints
from jaxstress.data.columns.clock import MAX_SAMPLES
from jaxstress.data.columns.names import IGNORE, TAG, plain_name
from jaxstress.data.devices.named_channels import Channel, Contents, Run, read_contents
from jaxstress.data.formats.files import MEGABYTE, Entry, entry_at, parsing
from jaxstress.data.readers import device_reader
from jaxstress.data.recording import Recording
from jaxstress.data.signals import Tag
from jaxstress.errors import InputError, import_optional, warn
from jaxstress.job_log import note_input

_MAX_HEADER_BYTES = 10 * MEGABYTE
_EDF_SUFFIXES = (".edf", ".bdf")
# BioSemi's pulse sensor, and the thermometer inside a Faros.
_MEANINGS = {"plet": "bvp", "dev temperature": IGNORE}
_WFDB_COMMENT = '"'

# wfdb has no error of its own for a damaged file.
_FAULTS = (ValueError, LookupError, TypeError, OSError, ArithmeticError, AttributeError)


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
    path = str(entry_at(file.path).path.absolute().with_suffix(""))
    with parsing("WFDB record", "Check that its .hea and .dat files are whole and side by side."):
        header = wfdb.rdheader(path, rd_segments=True)
        is_too_long = (header.sig_len or 0) * header.n_sig > MAX_SAMPLES
        record = header if is_too_long else wfdb.rdrecord(path, smooth_frames=False)
    if is_too_long or not record.n_sig:
        raise InputError(f"holds no samples, or over the limit of {MAX_SAMPLES:,}. Split it.")
    for part in filter(None, [header, *(getattr(header, "segments", None) or ())]):
        for name in (f"{part.record_name}.hea", *(getattr(part, "file_name", None) or ())):
            note_input(file.path.parent / name)
    note_input(file.path.with_suffix(".hea"))
    described = zip(
        record.sig_name, record.units, record.e_p_signal, record.samps_per_frame, strict=True
    )
    channels = [
        Channel(label, "" if unit == "NU" else unit, [Run(values, float(record.fs * count))])
        for label, unit, values, count in described
    ]
    return Contents(
        channels, record.base_datetime, _read_wfdb_comments(wfdb, path, file, record.fs)
    )


def _read_wfdb_comments(wfdb: Any, path: str, file: Entry, rate_hz: float) -> list[Tag]:
    """The comments among a record's reference annotations, which are mostly beats."""
    if not (annotations := file.path.with_suffix(".atr")).is_file():
        return []
    try:
        entry_at(annotations).read_bytes(_MAX_HEADER_BYTES)
        notes = wfdb.rdann(path, "atr")
        return [
            Tag(sample / (notes.fs or rate_hz), text.strip("\0 "))
            for sample, symbol, text in zip(notes.sample, notes.symbol, notes.aux_note, strict=True)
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
        onsets_s = _read_onsets_s(content, edf, bytes_per_sample=3 if is_bdf else 2)
        pauses = np.flatnonzero(np.abs(np.diff(onsets_s) - edf.data_record_duration) > 1e-6) + 1
        tags = [Tag(each.onset, each.text) for each in edf.annotations]
        channels, starts_s = [], onsets_s[np.r_[0, pauses]].tolist()
        for signal in edf.signals:
            values, means = signal.data, _MEANINGS.get(plain_name(signal.label), "")
            if is_bdf and signal.label == "Status":
                values, means = _mask_triggers(signal.digital), TAG
            parts = np.split(values, pauses * signal.samples_per_data_record)
            runs = list(map(Run, parts, [signal.sampling_frequency] * len(parts), starts_s))
            channels.append(Channel(signal.label, signal.physical_dimension, runs, means))
        started = None
        with suppress(ValueError):  # An anonymised date.
            started = datetime.combine(edf.startdate, edf.starttime)
    return Contents(channels, started, tags)


def _read_onsets_s(content: bytes, edf: Any, bytes_per_sample: int) -> Float[np.ndarray, " row"]:
    """When each data record starts, from the first. edfio tells only whether there are pauses."""
    if edf.is_continuous:
        return np.arange(max(edf.num_data_records, 1)) * float(edf.data_record_duration)
    count = int(content[252:256])
    labels = np.frombuffer(content, "S16", count, 256)
    lengths = np.frombuffer(content, "S8", count, 256 + 216 * count).astype(int)
    keeper = next(index for index, label in enumerate(labels) if b"DF Annotations" in label)
    first = edf.bytes_in_header_record + bytes_per_sample * lengths[:keeper].sum()
    places = first + bytes_per_sample * lengths.sum() * np.arange(edf.num_data_records)
    onsets_s = np.array([float(re.split(b"[\x14\x15]", content[at : at + 40])[0]) for at in places])
    return onsets_s - onsets_s[0]


def _mask_triggers(status: Int[np.ndarray, " sample"]) -> Int[np.ndarray, " sample"]:
    """The 16 inputs of BioSemi's Status channel, without the amplifier's flags above them."""
    are_unconnected = (status & 0xFF00 == 0xFF00).all()
    return status & (0xFF if are_unconnected else 0xFFFF)


READER = device_reader("a WFDB record, or an EDF or BDF file", find, load)
