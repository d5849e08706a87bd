"""`jaxstress inspect`."""

import json
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import tyro

from jaxstress.cli.options import DataPath, Featurising, parse, start_jax
from jaxstress.cli.printing import console, print_table
from jaxstress.errors import InputError
from jaxstress.report.tables import TEXT, Column, count_noun

MAX_PRINTED = 40
_FROM, _FOR = Column("start_s", "From s", ".1f"), Column("duration_s", "For s", ".0f")
_SENSORS = (
    *(Column("name", "Sensor", TEXT), Column("kind", "Kind", TEXT), Column("rate_hz", "Hz", ".5g")),
    *(_FROM, _FOR, Column("gaps", "Gaps", ".0f"), Column("gap_s", "Gaps s", ".0f")),
    *(Column("usable_share", "Usable", ".0%"), Column("beats_share", "Beats cover", ".0%")),
)
_NAMES = (Column("condition", "Condition", TEXT), Column("label", "Label", TEXT))
_STRETCHES = (*_NAMES, _FROM, Column("end_s", "To s", ".1f"), _FOR)


@dataclass(frozen=True, kw_only=True)
class Options(Featurising):
    """Show what was read: sensors, rates, lengths, tags, labels, gaps and quality."""

    data: DataPath
    """A dataset's folder or zip, a study.csv, or one recording."""
    json: tyro.conf.FlagCreatePairsOff[bool] = False
    """Print JSON in place of tables."""
    figure: Path | None = None
    """Also draw one recording's signals, events and labels to this PNG, SVG or PDF file."""
    recording: str | None = None
    """The subject, recording or subject/recording to draw. Default: the first."""
    span: tuple[float, float] | None = None
    """The first and last second to draw, cut to the recording. Default: all."""


def run(arguments: Sequence[str]) -> None:
    options = parse("inspect", Options, arguments)
    start_jax()
    from jaxstress.storage.guard import check_files
    from jaxstress.workflows.inspect import draw_recording, inspect

    check_files(options.figure)
    study = inspect(options.data, options.settings)
    if options.figure:
        draw_recording(
            options.data, options.settings, options.figure, options.recording, options.span
        )
    if options.json:
        print(json.dumps(study, indent=2))
    else:
        _print_study(study)
    if faults := [fault for recording in study["recordings"] for fault in recording["faults"]]:
        others = f" Faults like this: {len(faults)}." * (len(faults) > 1)
        raise InputError(f"{options.data}: {faults[0]}{others}")


def _print_study(study: dict[str, Any]) -> None:
    subjects = {recording["subject"] for recording in study["recordings"]}
    counts = count_noun(len(subjects), "subject"), count_noun(len(study["recordings"]), "recording")
    console().print(f"{study['name']}: {', '.join(counts)}", style="bold")
    for name, classes in study["tasks"].items():
        console().print(f"task {name}: {' / '.join(classes)}")
    for recording in study["recordings"]:
        _print_recording(recording)
    _print_remarks("Excluded", [tuple(each.values()) for each in study["excluded"]])
    remarks = [
        (each["subject"], each["recording"], remark)
        for each in study["recordings"]
        for remark in (*each["faults"], *each["flags"])
    ]
    _print_remarks("To check", remarks)


def _print_remarks(title: str, rows: Sequence[Sequence[str]]) -> None:
    """Print remarks. Each row has the names of what it is about, and then the remark."""
    if rows:
        console().print(f"\n{title}", style="bold")
    for *names, remark in rows:
        console().print(f" {', '.join(filter(None, dict.fromkeys(names)))}: {remark}")


def _print_recording(recording: dict[str, Any]) -> None:
    names = ", ".join(dict.fromkeys([recording["subject"], recording["recording"]]))
    since = f" from {recording['time']}" if recording["time"] else ""
    console().print(f"\n{names}: {recording['duration_s']:.0f} s{since}", style="bold")
    print_table([{"name": name, **each} for name, each in recording["sensors"].items()], _SENSORS)
    _print_design(recording)
    seconds: Counter[str] = Counter()
    for stretch in recording["labels"]:
        seconds[stretch["label"]] += stretch["end_s"] - stretch["start_s"]
    labels = ", ".join(f"{label} {total:.0f} s" for label, total in seconds.items() if label)
    for line in [f"labels: {labels or 'none'}", *recording["notes"]]:
        console().print(f" {line}")


def _print_design(recording: dict[str, Any]) -> None:
    """Print its tags by number, and its stretches if they have conditions or may rest on tags."""
    tags, stretches = recording["tags"], recording["labels"]
    if stretches and (tags or any(each["condition"] for each in stretches)):
        rows = [each | {"duration_s": each["end_s"] - each["start_s"]} for each in stretches]
        print_table(rows, _STRETCHES)
    if tags:
        listed = (
            f"{number}{f' ({name})' if (name := tag['name']) else ''} at {tag['time_s']:.0f} s"
            for number, tag in enumerate(tags[:MAX_PRINTED], 1)
        )
        console().print(f" tags: {', '.join(listed)}")
    if len(tags) > MAX_PRINTED:
        console().print(f" These are the first {MAX_PRINTED}. --json lists them all.")
