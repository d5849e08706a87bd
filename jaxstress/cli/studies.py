"""The commands that look at a study: its signals, features, conditions and questionnaires."""

import json
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import Any

import tyro

import jaxstress
from jaxstress.cli.options import DataPath, DataPaths, Featurising, name_run_folder, pick
from jaxstress.cli.printing import SIMULATED, console, print_table
from jaxstress.errors import InputError
from jaxstress.report.tables import COUNT, P_VALUE, TEXT, Column, count_noun, format_value
from jaxstress.settings.files import read_settings
from jaxstress.settings.flat import Reading, Settings, feature_set
from jaxstress.storage.outputs import check_files
from jaxstress.storage.text_files import write_table
from jaxstress.terminal import say

MAX_PRINTED = 40
_FROM, _FOR = Column("start_s", "From s", ".1f"), Column("duration_s", "For s", ".0f")
_SENSORS = (
    *(Column("name", "Sensor", TEXT), Column("kind", "Kind", TEXT), Column("rate_hz", "Hz", ".5g")),
    *(_FROM, _FOR, Column("gaps", "Gaps", ".0f"), Column("gap_s", "Gaps s", ".0f")),
    *(Column("usable_share", "Usable", ".0%"), Column("beats_share", "Beats cover", ".0%")),
)
_NAMES = (Column("condition", "Condition", TEXT), Column("label", "Label", TEXT))
_STRETCHES = (*_NAMES, _FROM, Column("end_s", "To s", ".1f"), _FOR)
# What a terminal shows of the stress index. analysis.json has everything.
_LEAST_LOADING = 0.3
_MOST_ROWS = 30
_MOST_CONTRASTS = 5


@dataclass(frozen=True, kw_only=True)
class Inspect(Featurising):
    """Show what was read: sensors, rates, lengths, tags, labels, gaps and quality."""

    data: DataPath
    """A dataset's folder or zip, a study.csv, or one recording."""
    json: tyro.conf.FlagCreatePairsOff[bool] = False
    """Print JSON in place of tables."""
    figure: Path | None = None
    """Also draw one recording's signals, events and labels to this PNG, SVG or PDF file, with its
    normal and rejected beat intervals and the tonic and phasic parts of skin conductance."""
    recording: str | None = None
    """The subject, recording or subject/recording to draw. Default: the first."""
    span: tuple[float, float] | None = None
    """The first and last second to draw, cut to the recording. Default: all."""

    def run(self) -> None:
        from jaxstress.workflows.inspect import draw_recording, inspect

        check_files(self.figure)
        study = inspect(self.data, self.settings)
        if self.figure:
            draw_recording(self.data, self.settings, self.figure, self.recording, self.span)
        if self.json:
            print(json.dumps(study, indent=2))
        else:
            _print_study(study)
        if faults := [fault for recording in study["recordings"] for fault in recording["faults"]]:
            others = f" Faults like this: {len(faults)}." * (len(faults) > 1)
            raise InputError(f"{self.data}: {faults[0]}{others}")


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


@dataclass(frozen=True, kw_only=True)
class Features(Featurising):
    """Write the features of every 6 s slice."""

    data: DataPath
    """A dataset's folder or zip, a study.csv, or one recording."""
    out: Path
    """The file to write: CSV, or Parquet if its name ends in .parquet."""
    events: Path | None = None
    """Also list beats, breaths and skin responses in this file: with each beat's interval and why
    it was rejected, if it was, and each response's onset, amplitude and rise time."""

    def run(self) -> None:
        from jaxstress.pipeline.featurise import as_study, build_table

        study = as_study(self.data, self.settings)
        check_files(self.out, self.events)
        table = build_table(study, feature_set(self.settings), self.settings.sensors)
        write_table(table.to_frame(), self.out)
        if self.events:
            write_table(events := table.events(), self.events)
        say(f"Wrote {len(table)} slices to {self.out}")
        if self.events:
            say(f"Wrote {len(events)} events to {self.events}")


@dataclass(frozen=True, kw_only=True)
class Describe(Reading):
    """Describe a study by condition: its features and ratings, their effects, and its quality."""

    data: DataPaths
    """Datasets' folders or zips, or study.csv files, to pool."""
    out: Path
    """Folder for the tables, the figures and the page."""
    reference: str | None = None
    """The condition that changes are counted from. Default: each study's first rest."""
    measures: tuple[str, ...] = ()
    """The main measures, over which p is corrected, joined by commas, as rmssd,eda.mean,rating.
    Default: one or two for each sensor, and the first four ratings."""
    exclude: tuple[str, ...] = ()
    """Leave out what has too little good signal: RULE=LIMIT joined by commas, as usable=0.8."""
    thresholds: tuple[str, ...] = ()
    """What states such as not-worn are judged by, as NAME=VALUE joined by commas."""
    pdf: bool = False
    """Also write each figure as PDF, for LaTeX."""
    config: Path | None = None
    """TOML file of settings; flags override it."""

    def run(self) -> None:
        from jaxstress.analysis.description_page import tables_of

        if not self.data:
            usage = "jaxstress describe DATA --out DIR"
            raise InputError(f"Give the study to describe, as in: {usage}.")
        names = [*(each.name for each in fields(Reading)), "exclude", "thresholds", "pdf"]
        flags = {name: value for name in names if (value := getattr(self, name))}
        settings = replace(read_settings(self.config) if self.config else Settings(), **flags)
        found = jaxstress.describe(
            self.data, settings, **pick(self, "out", "reference", "measures")
        )
        tables = tables_of(found)
        people = found.conditions["subject"].nunique()
        console().print(f"{found.name}: {people} people, from {found.reference}", style="bold")
        if len((effects := tables["effects-main"]).rows):
            print_table(effects.rows, effects.columns)
        console().print(tables["exclusions"].caption)
        if found.simulated:
            console().print(SIMULATED)
        say(f"Results are in {self.out}")


@dataclass(frozen=True, kw_only=True)
class Qsi:
    """Stress from 0 to 100 for each subject and condition, by factor analysis of their answers."""

    data: DataPath
    """WESAD's folder or zip, a table of subject,condition,<items>..., or a study.csv beside a
    questionnaire.csv."""
    out: Path | None = None
    """Folder for qsi.csv and analysis.json. Default: a new one under runs/."""
    items: tuple[str, ...] = ()
    """The items to use, between commas. Default: the QSI thesis's 18 for WESAD, else all."""
    drop: tuple[str, ...] = ()
    """Items to leave out, between commas."""
    reverse: tuple[str, ...] = ()
    """Items that fall as stress rises, between commas."""
    factors: int | None = None
    """Default: four for the QSI thesis's items, else the count of eigenvalues above 1."""
    linear: tyro.conf.FlagCreatePairsOff[bool] = False
    """Weight the factor scores themselves, not their percentiles. That is the QSI thesis's formula,
    but a narrower scale than that of its results."""

    def run(self) -> None:
        out = self.out or name_run_folder("qsi")
        choices = pick(self, "factors", "linear")
        choices |= {name: ",".join(getattr(self, name)) for name in ("items", "drop", "reverse")}
        analysis = jaxstress.qsi(self.data, out=out, **choices).analysis
        _print_adequacy(analysis)
        _print_factors(analysis)
        _print_conditions(analysis)
        for line in (*analysis["notes"], f"Results are in {out}"):
            say(line)


def _print_adequacy(analysis: dict[str, Any]) -> None:
    title = f"{analysis['data']}: {analysis['rows']} rows, {len(analysis['items'])} items"
    console().print(title, style="bold", soft_wrap=True)
    alpha, raw, kmo = (format_value(analysis[name]) for name in ("alpha", "alpha_raw", "kmo"))
    console().print(f"Cronbach's alpha {alpha} (raw {raw}), KMO {kmo}")
    chi2, df, p = (analysis[f"bartlett_{name}"] for name in ("chi2", "df", "p"))
    say(f"Bartlett's test: chi-square {chi2:.1f}, df {df}, p {format_value(p, P_VALUE)}")
    if opposed := ", ".join(analysis["opposed"]):
        console().print(f"These fall as the index rises, which lowers alpha: {opposed}")


def _print_factors(analysis: dict[str, Any]) -> None:
    kept = {analysis["factors"]: " (kept)"}
    rows = [r | {"": f"{r['factors']}{kept.get(r['factors'], '')}"} for r in analysis["retention"]]
    columns = [Column("", "Factors", TEXT), Column("eigenvalue", "Eigenvalue")]
    columns += [Column("chi2", "Chi-square", ".1f"), Column("df", "df", COUNT)]
    print_table(rows, [*columns, Column("p", "p", P_VALUE), Column("rmsea", "RMSEA")])

    names, rows = [f"F{number + 1}" for number in range(analysis["factors"])], []
    for item, loadings in analysis["loadings"].items():
        pairs = zip(names, loadings, strict=True)
        large = {name: each for name, each in pairs if abs(each) >= _LEAST_LOADING}
        rows.append({"": item + " (R)" * (item in analysis["reversed"]), **large})
    rows.append({"": "weight", **dict(zip(names, analysis["weights"], strict=True))})
    first = Column("", f"Loadings from {_LEAST_LOADING}", TEXT)
    print_table(rows, [first, *(Column(name, name, ".2f") for name in names)])


def _print_conditions(analysis: dict[str, Any]) -> None:
    rows = [{"": name, **row} for name, row in analysis["conditions"].items()]
    columns = [Column("", "Index by condition", TEXT), Column("rows", "rows", COUNT)]
    columns += [Column(name, name, ".1f") for name in ("mean", "sd", "min", "max")]
    print_table(rows[:_MOST_ROWS] + [{"": "..."}] * (len(rows) > _MOST_ROWS), columns)

    by_scale: dict[str, dict[str, Any]] = {}
    for row in analysis["anova"]:
        by_scale.setdefault(row["scale"], {"": row["scale"]})[row["contrast"]] = row["f"]
    if contrasts := [*dict.fromkeys(row["contrast"] for row in analysis["anova"])]:
        columns = [Column(name, name, ".1f") for name in contrasts[:_MOST_CONTRASTS]]
        print_table(by_scale.values(), [Column("", "ANOVA F", TEXT), *columns])
