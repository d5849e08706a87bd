"""From a path to a study, by whichever reader recognises what lies there."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from datetime import tzinfo
from functools import partial
from itertools import product
from pathlib import Path

from jaxstress.data.columns import zones
from jaxstress.data.columns.channels import Hints
from jaxstress.data.datasets import questionnaire_csv, study_csv, wesad
from jaxstress.data.formats.files import Entry, entry_at, get_folder
from jaxstress.data.protocol import protocol
from jaxstress.data.protocol.rows import PARTICIPANTS
from jaxstress.data.questionnaire import Questionnaire
from jaxstress.data.readers import READERS, Rank, Reader
from jaxstress.data.recording import Recording, Study
from jaxstress.errors import InputError, warn


def read_study(
    path: str | Path,
    *,
    rate_hz: float | None = None,
    columns: Mapping[str, str] | None = None,
    reader: str | Reader | None = None,
    timezone: str = "",
) -> Study:
    """Recognise the dataset, `study.csv` or recording at `path`, a folder, a zip or a file.

    `rate_hz` is for tables with no time column. `columns` maps a column's name to a kind (`eda`),
    a sensor (`wrist_eda`), `time`, `label` or `ignore`, with a unit if needed (`eda[kOhm]`).
    `reader` settles the format: a name such as `wesad` or `table`, `module:Name`, or a `Reader`.
    `timezone`, as `Europe/Paris` or `+01:00`, is the zone of date-times that name none, and the one
    that tables show times in.
    Samples are read when a recording is loaded, so faults in them are raised then.
    """
    if rate_hz is not None and not 0 < rate_hz < math.inf:
        raise InputError(f"{path}: a rate of {rate_hz:g} Hz is impossible. Give a positive one.")
    if isinstance(reader, str):
        reader = READERS[reader]
    if not isinstance(reader, Reader | None):
        raise InputError(f"{reader!r} is no reader. Give a Reader, or one of {', '.join(READERS)}.")
    reader, entry = _recognise(entry_at(path), [reader] if reader else list(READERS.values()))
    study = reader.read(entry, Hints(rate_hz, dict(columns or {}), zone=zones.read_zone(timezone)))
    study.register.source = str(entry.path.resolve())
    for name in (protocol.FILE, PARTICIPANTS) if reader is not study_csv.READER else ():
        if file := entry.child(name):
            warn(f"{file.path}: is ignored, as no study.csv beside it lists the recordings.")
    return in_timezone(study, timezone)


def in_timezone(study: Study, timezone: str) -> Study:
    """The study with its times shown in that zone, if one is named."""
    if not (zone := zones.read_zone(timezone)):
        return study
    return replace(study, loaders=[partial(_load_in_zone, zone, load) for load in study.loaders])


def _load_in_zone(zone: tzinfo, load: Callable[[], Recording]) -> Recording:
    recording = load()
    started = zones.in_zone(recording.started, recording.timezone or zone)
    return replace(recording, started=started, timezone=zone)


def read_questionnaire(path: str | Path) -> Questionnaire:
    """The self-reports at `path`: WESAD's, a table, or a study's `questionnaire.csv`."""
    root = entry_at(path)
    if not root.is_folder and study_csv.READER.recognises(root):
        root = get_folder(root)
    for entry in (root, root.unwrap()):
        if file := entry.child("questionnaire.csv"):
            return questionnaire_csv.read(file)
        if wesad.READER.recognises(entry):
            return wesad.read_questionnaire(entry)
    if root.is_folder:
        raise InputError(
            f"{root.path}: holds neither a questionnaire.csv nor WESAD's SX_quest.csv files. Give "
            "one of those, or a CSV table with the columns subject, condition and one per item."
        )
    return questionnaire_csv.read(root)


def _recognise(root: Entry, readers: Sequence[Reader]) -> tuple[Reader, Entry]:
    """The reader of the first rank that knows `root`, or else the only folder inside it."""
    entries = [root] if (inner := root.unwrap()) is root else [root, inner]
    for rank, entry, reader in product(Rank, entries, readers):
        if reader.rank == rank and reader.recognises(entry):
            return reader, entry
    raise InputError(
        f"{root.path}: is not a dataset or a recording in a known format. Give one of: "
        f"{'; '.join(reader.expects for reader in readers)}."
    )
