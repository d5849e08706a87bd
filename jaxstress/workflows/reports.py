"""A page about recordings that have no labels."""

import math
from collections import ChainMap
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from datetime import UTC
from functools import cache
from pathlib import Path

import pandas as pd
from numpy.typing import ArrayLike

from jaxstress import job_log
from jaxstress.analysis.diary import DAY, PREDICTED, SPAN, SUMMARY, Diary, Person, Window
from jaxstress.analysis.diary_page import render_diaries
from jaxstress.analysis.self_reports import SelfReports
from jaxstress.data.columns.zones import read_zone
from jaxstress.data.recording import Recording, Study
from jaxstress.data.sensors import select_sensors, sensors_among
from jaxstress.errors import InputError, choose, warn
from jaxstress.features.schema import SLICE_S
from jaxstress.features.table import FeatureTable, RecordingFeatures
from jaxstress.pipeline.featurise import Data, as_study, map_recordings
from jaxstress.pipeline.loading import as_model
from jaxstress.pipeline.matching import Matcher
from jaxstress.pipeline.model import Model
from jaxstress.pipeline.stages import State, init_deciding
from jaxstress.report.levels import read_output
from jaxstress.settings.flat import SHIPPED_PREFIX, InputSettings
from jaxstress.storage.outputs import at_home, check_files, read_manifest, write_files
from jaxstress.storage.text_files import csv_bytes
from jaxstress.workflows.inference import list_episodes, predict_table

TABLES = ("wear", "hourly", "windows", "episodes", "daily")
OF_REPORTS = ("by-report", "association")
# The kinds of sensor that call for each shipped model. The first that a recording has decides.
FITTING = {("bvp", "eda"): "wrist", ("ecg",): "heart", ("ibi",): "heart"}
FITTING |= {(kind,): "wrist" for kind in ("bvp", "eda", "temp", "acc")}


@job_log.open_log()
def overview(
    data: Data,
    out: str | Path | None = None,
    *,
    model: Model | str | Path | None = None,
    baseline: ArrayLike | None = None,
    reports: str | Path | pd.DataFrame | None = None,
    before_min: float = 30.0,
    windows: Sequence[str] = (),
    least_coverage: float = 0.25,
    sensors: Sequence[str] = (),
    rate: float | None = None,
    columns: Sequence[str] = (),
    timezone: str = "",
    namesakes: str = "",
    thresholds: Sequence[str] | Mapping[str, float] = (),
) -> dict[str, pd.DataFrame]:
    """Wear and stress over time, as the tables `daily`, `hourly`, `windows`, `wear` and `episodes`.

    Args:
        data: Recordings, which need no labels.
        out: A page to write. Each table is written beside it, as `wear.csv` and so on. If those
            belong to another page, the names start with this one's, as `tuesday-wear.csv`.
        model: By default, each recording gets the shipped model that fits its sensors.
        baseline: One person's, from `measure_baseline`.
        reports: Self-reports, with `subject,start,end` or `subject,time` and your own columns.
            They add the tables `by-report` and `association`.
        before_min: The minutes before its `time` that a report covers.
        windows: Times of day to sum up, as `exam=09:00-10:30`. So is each labelled stretch.
        least_coverage: The share of an hour, a window or a report that must lie behind a figure.
        sensors: This and the rest are as in `Settings`.
    """
    if not 0 <= least_coverage <= 1:
        raise InputError(f"least_coverage must be from 0 to 1, not {least_coverage}.")
    if not 0 < before_min < math.inf:
        raise InputError(f"before_min must be a number of minutes above 0, not {before_min}.")
    windows = [windows] if isinstance(windows, str) else windows
    named = [Window.of(part) for each in windows for part in each.split(",")]
    options: dict = {"sensors": sensors, "rate": rate, "columns": columns, "timezone": timezone}
    reading = InputSettings(**options, namesakes=namesakes)
    told = None if reports is None else SelfReports.read(reports)
    study, page = as_study(data, reading), None if out is None else at_home(out)
    if page:
        check_files(page, *table_paths(page, bool(told)).values(), owner=page.name)
    # The first recording is looked at before the pass over all, so it is kept.
    study = replace(study, loaders=[*map(cache, study.loaders[:1]), *study.loaders[1:]])
    first = as_model(model) if model else choose_shipped(study, reading.sensors)
    _start(first.with_thresholds(thresholds), baseline)  # so that a wrong option fails early
    shares = _share_out(study, reading.sensors, first, bool(model), baseline is not None)
    scored = [_score(each.with_thresholds(thresholds), shares[each], baseline) for each in shares]
    people = _gather_people([diary for diaries, _ in scored for diary in diaries], timezone)
    tables = _tabulate(people.values(), named, least_coverage)
    tables["episodes"] = pd.concat([episodes for _, episodes in scored], ignore_index=True)
    if told:
        tables |= told.join(people, 60 * before_min, least_coverage, read_zone(timezone))
    if page:
        paths = table_paths(page, bool(told))
        if paths["wear"].name != "wear.csv":
            warn(f"Another page has wear.csv, so this one has {paths['wear'].name}, and so on.")
        files = {path.name: csv_bytes(tables[name]) for name, path in paths.items()}
        models = {_name_model(each): each for each in shares}
        files[page.name] = render_diaries(study, models, people, tables, least_coverage).encode()
        write_files(page.parent, files, page.name)
    return tables


def table_paths(page: Path, has_reports: bool = False) -> dict[str, Path]:
    """Where a page's tables go: `wear.csv` and so on, or `PAGE-wear.csv` if those are another's."""
    names = TABLES + OF_REPORTS * has_reports
    others = {each.name for each in read_manifest(page.parent) if each.owner != page.name}
    prefix = f"{page.stem}-" if others & {f"{name}.csv" for name in names} else ""
    return {name: page.parent / f"{prefix}{name}.csv" for name in names}


def choose_shipped(study: Study, terms: Sequence[str]) -> Model:
    """Choose the shipped model of the first recording that one fits."""
    kinds: dict[str, str] = {}
    for recording in study:
        kinds |= {name: each.kind for name, each in recording.signals.items()}
        if not _is_false_start(recording, study) and (model := _find_fitting(recording, terms)):
            return model
    select_sensors(kinds, terms)
    raise InputError(
        f"No shipped model fits {study.name}. They take a wrist's BVP, EDA, temperature and "
        "acceleration, an ECG, or beat intervals. Name its sensors with --columns, or give "
        "your own --model."
    )


def _share_out(
    study: Study, terms: Sequence[str], first: Model, is_given: bool, has_baseline: bool
) -> dict[Model, FeatureTable]:
    """Measure each recording for its model, in one pass, since the shipped ones share features.

    The `first` model takes those that no other fits, or all if it `is_given` by the user.
    """
    models = [first] if is_given else _load_shipped().values()
    matchers = {each: Matcher(each, terms) for each in models}
    if is_given:
        matchers[first].check_study(study)

    def pick(recording: Recording) -> Model:
        return first if is_given else _find_fitting(recording, terms) or first

    def map_names(whole: Recording) -> dict[str, str] | None:
        if _is_false_start(whole, study):
            warn(f"{whole.name} of {whole.subject} is shorter than one slice, and is left out.")
            return None
        model = pick(whole)
        if has_baseline and model is not first:
            raise InputError(
                "A baseline is one model's, but these recordings need two. Give --model."
            )
        return matchers[model].map_names(whole)

    def keep(whole: Recording, found: RecordingFeatures) -> tuple[Model, RecordingFeatures]:
        model = pick(whole)
        return model, matchers[model].trim(found)

    shares: dict[Model, list[RecordingFeatures]] = {}
    for model, found in map_recordings(study, first.feature_set, map_names, keep):
        shares.setdefault(model, []).append(found)
    select_sensors(ChainMap(*(each.available for each in matchers.values())), terms)
    return {model: matchers[model].join(own, study) for model, own in shares.items()}


def _is_false_start(recording: Recording, study: Study) -> bool:
    """Whether this is one of several recordings, and shorter than a slice."""
    return recording.duration_s < SLICE_S and len(study) > 1


@cache
def _load_shipped() -> dict[str, Model]:
    """Open the shipped models, by their names in `FITTING`."""
    return {name: as_model(SHIPPED_PREFIX + name) for name in {*FITTING.values()}}


def _find_fitting(recording: Recording, terms: Sequence[str]) -> Model | None:
    """The shipped model for those of a recording's sensors that the terms ask for, if any."""
    kinds = {name: each.kind for name, each in recording.signals.items()}
    chosen = {name: kinds[name] for name in sensors_among(kinds, terms)}
    for needed, name in FITTING.items():
        model = _load_shipped()[name]
        if {*needed} <= {kinds[each] for each in model.match(chosen, partly=True)}:
            return model
    return None


def _name_model(model: Model) -> str:
    """What tables and the page call a model."""
    return model.provenance.get("shipped", "a saved model")


def _start(model: Model, baseline: ArrayLike | None) -> tuple[str, State]:
    """The model's class of stress, and its first state, in which the alarm follows that class."""
    classes = {name: name for name in model.classes}
    watched = choose("class", model.objective.stress or model.watched, classes)
    return watched, init_deciding(model, baseline=baseline, watch=watched)


def _score(
    model: Model, table: FeatureTable, baseline: ArrayLike | None
) -> tuple[list[Diary], pd.DataFrame]:
    """The diaries and the episodes of one model's recordings, which it is given together."""
    watched, start = _start(model, baseline)
    frame, name = predict_table(model, start, table), _name_model(model)
    values, top = read_output(frame, watched)
    is_stress = frame["predicted"] == watched if len(model.classes) > 1 else values >= top / 2
    kept = frame.reindex(columns=PREDICTED, fill_value="")
    marked, diaries = kept.assign(level=values / top, is_stress=is_stress), []
    for place, each in enumerate(table.recordings):
        fits = not model.kinds.keys().isdisjoint(each.sensors)
        own = marked[table.recording == place].assign(model=name * fits)
        diaries.append(Diary.of(each.judge(model.thresholds), own))
    return diaries, list_episodes(frame, watched).assign(model=name)


def _gather_people(diaries: Sequence[Diary], timezone: str) -> dict[str, Person]:
    """The people whose diaries these are, by name."""
    if not timezone and any(getattr(d.recording.started, "tzinfo", 0) is UTC for d in diaries):
        warn("Days and hours are those of UTC. For local ones, give --timezone, as Europe/Paris.")
    own: dict[str, list[Diary]] = {}
    for diary in diaries:
        own.setdefault(diary.recording.subject, []).append(diary)
    return {subject: Person.of(each) for subject, each in own.items()}


def _tabulate(
    people: Collection[Person], windows: Sequence[Window], least: float
) -> dict[str, pd.DataFrame]:
    """The tables of wear, hours, windows and days."""
    diaries = [diary for each in people for diary in each.diaries]
    named = [row for each in diaries for row in each.windows(windows, least)]
    for name in {each.name for each in windows} - {row["window"] for row in named}:
        warn(f"No recording has any time in the window {name}. Check it, and --timezone.")
    if windows and not all(each.recording.started for each in diaries):
        warn("A recording without a clock has no windows. Label its stretches in a study.csv.")
    rows = {
        "daily": ([row for each in people for row in each.days(least)], DAY),
        "hourly": ([row for each in diaries for row in each.hours(least)], (*SPAN, *SUMMARY)),
        "windows": (named, (*SPAN, "window", *SUMMARY)),
    }
    tables = {name: pd.DataFrame(own, columns=[*columns]) for name, (own, columns) in rows.items()}
    wear = pd.DataFrame([row for each in diaries for row in each.bouts()], columns=[*SPAN])
    return {n: each.astype({"episodes": "Int64"}) for n, each in tables.items()} | {"wear": wear}
