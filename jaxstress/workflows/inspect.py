"""What was understood of a study: sensors, rates, lengths, labels, gaps and quality."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from jaxstress.data.columns.zones import iso_times
from jaxstress.data.copies import Ledger
from jaxstress.data.formats.spellings import spelling_key
from jaxstress.data.protocol.design import ORDER
from jaxstress.data.protocol.protocol import Course, check_courses
from jaxstress.data.protocol.stages import TagError
from jaxstress.data.recording import Recording, Signal, Study
from jaxstress.errors import InputError, choose, warn
from jaxstress.features.extract import find_fault
from jaxstress.features.schema import SensorFeatures
from jaxstress.features.table import RecordingFeatures
from jaxstress.pipeline.featurise import Data, Keep, as_study, map_chosen
from jaxstress.settings.flat import InputSettings, feature_set

Span = tuple[float, float]


def inspect(data: Data, settings: InputSettings | None = None) -> dict[str, Any]:
    """A description in plain dicts and lists, as `jaxstress inspect --json` prints it.

    A recording's `flags` say what is odd in its tags and stretches, beside the other recordings'.
    Its `faults` are the rows that do not fit its tags, which stop every other command.
    """
    settings = settings or InputSettings()
    study, faults = _skip_faulty_rows(as_study(data, settings))
    ledger = Ledger()
    recordings, courses = zip(*_map_study(ledger.watch(study), settings, _describe), strict=True)
    try:
        ledger.refuse_copies()
    except InputError as fault:
        warn(str(fault))
    for each, flags in zip(recordings, check_courses(courses), strict=True):
        each |= {"flags": flags, "faults": faults.get((each["subject"], each["recording"]), [])}
    return {
        "format": 1,
        "name": study.name,
        "simulated": study.simulated,
        "tasks": {name: list(task.classes) for name, task in study.tasks.items()},
        "recordings": list(recordings),
        "excluded": [each._asdict() for each in study.excluded],
    }


def draw_recording(
    data: Data, settings: InputSettings, path: Path, name: str | None, span_s: Span | None
) -> None:
    """Draw the signals, events and labels of the recording or subject so named, or of the first."""
    from jaxstress.report.figures import save

    seen: dict[str, None] = {}
    for recording in _skip_faulty_rows(as_study(data, settings))[0]:
        names = (recording.subject, recording.name, f"{recording.subject}/{recording.name}")
        if name is None or name in names:
            return save(draw_signals(recording, settings, span_s), path)
        seen[names[2]] = None
    choose("recording", str(name), seen)


def draw_signals(recording: Recording, settings: InputSettings, span_s: Span | None) -> Any:
    """The figure of a recording's signals, events and labels."""
    from jaxstress.report.signals import signals_figure

    return _map_study(recording, settings, partial(signals_figure, span_s=span_s))[0]


def _skip_faulty_rows(study: Study) -> tuple[Study, dict[tuple[str, str], list[str]]]:
    """The study without the rows that do not fit its tags, and their faults, once it has loaded."""
    faults = {}

    def load_rest(load: Callable[[], Recording]) -> Recording:
        try:
            return load()
        except TagError as error:
            faults[error.recording.subject, error.recording.name] = list(error.faults)
            return error.recording

    return replace(study, loaders=[partial(load_rest, load) for load in study.loaders]), faults


def _map_study(data: Data, settings: InputSettings, keep: Keep) -> list[Any]:
    study = as_study(data, settings)
    return map_chosen(study, feature_set(settings), settings.sensors, keep, skip_unfit=True)


def _describe(recording: Recording, found: RecordingFeatures) -> tuple[dict[str, Any], Course]:
    description = {
        "subject": recording.subject,
        "recording": recording.name,
        "duration_s": float(recording.duration_s),
        "sensors": {
            name: _describe_signal(recording.signals[name], features)
            for name, features in found.sensors.items()
        },
        "labels": [
            {"label": each.label, "start_s": float(each.start_s), "end_s": float(each.end_s)}
            | {"condition": each.condition}
            for each in recording.stretches
        ],
        "notes": [
            *recording.notes,
            *(
                f"{name} gives no features: {fault}"
                for name, signal in recording.signals.items()
                if (fault := find_fault(signal))
            ),
        ],
        "time": found.started and iso_times(found.started, [0])[0],
        "tags": [
            tag._asdict() | {"time": found.started and iso_times(found.started, [tag.time_s])[0]}
            for tag in recording.tags
        ],
    }
    order = spelling_key(str(recording.details.get(ORDER, "")))
    return description, Course(recording.tags, recording.stretches, order)


def _describe_signal(signal: Signal, found: SensorFeatures) -> dict[str, Any]:
    missing = np.isnan(signal.values).any(1)
    description = {
        "kind": signal.kind,
        "rate_hz": float(signal.rate_hz),
        "start_s": float(signal.start_s),
        "duration_s": float(signal.end_s - signal.start_s),
        "gaps": int((np.diff(missing, prepend=False) & missing).sum()),
        "gap_s": float(missing.sum() / signal.rate_hz),
        "usable_share": float(found.present.mean()),
        "events": {name: len(times_s) for name, times_s in found.events.items()},
    }
    if "beats" in found.signs:
        description["beats_share"] = min(float(found.signs["beats"].mean()), 1.0)
    return description
