"""From the outcomes of folds to a scored run."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int, Shaped

from jaxstress import job_log
from jaxstress.data.labels import is_rest
from jaxstress.evaluation.alarms import Onset, Watch, measure_onset
from jaxstress.evaluation.metrics import BETWEEN_CLASSES, Summary, Withheld, confusion, summarise
from jaxstress.evaluation.objectives import UNSCORED, Classes, Estimates
from jaxstress.experiment.breakdown import breakdown
from jaxstress.experiment.problem import Outcomes, Problem
from jaxstress.experiment.run import Inputs, Run, Source
from jaxstress.features.schema import SLICE_S
from jaxstress.features.states import NAMES, OK
from jaxstress.pipeline.model import Model
from jaxstress.settings.flat import Settings
from jaxstress.settings.resolve import scheme_of
from jaxstress.training.learner import Outcome
from jaxstress.training.losses import CURVE_COLUMNS, CURVE_PARTS

Controls = Mapping[str, Mapping[str, Summary]]


class _Scored(NamedTuple):
    """A row for each time that a fold scored a slice."""

    slices: Int[np.ndarray, " row"]
    fold: Int[np.ndarray, " row"]
    truth: Shaped[np.ndarray, " row"]
    estimates: Float[np.ndarray, "row class"]

    def where(self, kept: Shaped[np.ndarray, " _row"]) -> "_Scored":
        return _Scored(*(column[kept] for column in self))


def score_run(
    problem: Problem,
    settings: Settings,
    outcomes: Outcomes,
    controls: Controls,
    seconds: Mapping[str, float],
    **found: Any,
) -> Run:
    """The `Run` of these outcomes, with `found` as its further fields."""
    table, objective = problem.table, problem.targets.objective
    estimates, scored = _gather_estimates(problem, outcomes), _collect_scored(problem, outcomes)
    scores, own = _score_subjects(problem, scored), _find_folds(problem, scored, outcomes)
    validation = pd.DataFrame([each.validation for each in own], scores.index)
    chosen = pd.DataFrame([each.chosen for each in own], scores.index)
    counts = None
    if isinstance(objective, Classes):
        decided = objective.decide(scored.estimates)
        counts = confusion(scored.truth, decided, len(objective.names)).tolist()
    sensors = tuple(sensor.name for sensor in table.sensors)
    timeline = table.index().assign(**objective.columns(estimates), state=NAMES[table.state])
    labels = set(table.label[scored.slices])
    groups = breakdown(
        problem, settings.by, scored.slices, lambda own: _score_subjects(problem, scored.where(own))
    )
    return Run(
        settings=problem.record_settings(settings),
        data=Source(problem.study.name, problem.study.simulated, sensors, objective.names),
        inputs=Inputs(
            len(table.columns),
            float(problem.index["look_back_s"].max()),
            {label: name for label, name in problem.targets.class_of.items() if label in labels},
            tuple(each.name for each in problem.study.parts or [problem.study]),
            problem.seen if problem.start is not None else (),
            kinds=tuple(sensor.kind for sensor in table.sensors),
            start=_describe_start(problem.ancestor) if problem.ancestor else "",
        ),
        metrics=_summarise_subjects(scores),
        subjects=scores.join([validation.add_prefix("validation_"), chosen.add_prefix("chosen_")]),
        controls=controls,
        predictions=_list_predictions(problem, scored),
        seconds=seconds,
        timeline=table.with_details(timeline[~table.extra]),
        confusion=counts,
        onset=None if scheme_of(settings).shares_subjects else _measure_alarms(problem, estimates),
        withheld=_score_withheld(problem, scored),
        breakdown=groups,
        exclusions=problem.exclusions,
        curves=_join_curves(outcomes),
        warnings=tuple(job_log.current().warnings),
        explanation=None,  # which comes after the scores
        **found,
    )


def _describe_start(model: Model) -> str:
    how = f"pretrained without labels ({model.pretext})" if model.pretext else "trained"
    return f"{how} on {', '.join(model.trained_on) or 'unknown data'}"


def summaries_of(problem: Problem, outcomes: Outcomes) -> dict[str, Summary]:
    """The `metrics` of a run with these outcomes."""
    return _summarise_subjects(_score_subjects(problem, _collect_scored(problem, outcomes)))


def _gather_estimates(problem: Problem, outcomes: Outcomes) -> Estimates:
    """Each slice's estimate by the last fold that tested it. NaN if untested or without sensors."""
    table = problem.table
    estimates = np.full((len(table), len(problem.targets.objective.names)), np.nan, np.float32)
    for outcome in outcomes:
        estimates[outcome.tested] = outcome.estimates
    return np.where(table.present.any(1, keepdims=True), estimates, np.nan)


def _collect_scored(problem: Problem, outcomes: Outcomes) -> _Scored:
    parts = []
    for fold, outcome in enumerate(outcomes):
        truth = problem.targets.of_fold(outcome.tested)[outcome.tested]
        kept = (truth != UNSCORED) & np.isfinite(outcome.estimates[:, 0])
        estimates = outcome.estimates[kept].astype(np.float32)
        parts.append((outcome.tested[kept], np.full(kept.sum(), fold), truth[kept], estimates))
    rows = _Scored(*map(np.concatenate, zip(*parts, strict=True)))
    return rows.where(np.argsort(rows.slices, kind="stable"))


def _find_folds(problem: Problem, scored: _Scored, outcomes: Outcomes) -> list[Outcome]:
    """Each scored subject's fold. Of several that test them, the one that bears their number."""
    subjects, own = problem.table.subject[scored.slices], []
    for subject in np.unique(subjects):
        testing = [outcomes[fold] for fold in np.unique(scored.fold[subjects == subject])]
        own.append(next((each for each in testing if each.fold == subject), testing[0]))
    return own


def _list_predictions(problem: Problem, scored: _Scored) -> pd.DataFrame:
    table, objective = problem.table, problem.targets.objective
    index = table.index().iloc[scored.slices]
    decided = objective.name_targets(objective.decide(scored.estimates))
    frame = index.assign(label=objective.name_targets(scored.truth), predicted=decided)
    frame = frame.assign(**objective.columns(scored.estimates))
    if not isinstance(objective, Classes):
        frame["condition"] = table.condition[scored.slices]
    frame = frame if np.diff(scored.slices).all() else frame.assign(fold=scored.fold)
    frame = frame.assign(state=NAMES[table.state[scored.slices]])
    return table.with_details(frame).reset_index(drop=True)


def _score_subjects(problem: Problem, scored: _Scored) -> pd.DataFrame:
    objective, subjects, rows = problem.targets.objective, problem.table.subject[scored.slices], {}
    for subject in np.unique(subjects):
        own = subjects == subject
        scores = objective.scores(scored.truth[own], scored.estimates[own])
        rows[problem.table.subjects[subject]] = {"slices": int(own.sum())} | scores
    frame = pd.DataFrame.from_dict(rows, orient="index").rename_axis("subject")
    if len(np.unique(scored.truth)) < 2:
        frame[frame.columns.intersection(BETWEEN_CLASSES)] = np.nan
    return frame


def _summarise_subjects(scores: pd.DataFrame) -> dict[str, Summary]:
    return {
        name: replace(summary, by_subject=column.dropna().to_dict())
        for name, column in scores.drop(columns="slices").items()
        if (summary := summarise(column))
    }


def _join_curves(outcomes: Outcomes) -> pd.DataFrame | None:
    frames = [
        pd.DataFrame(each.curves, columns=CURVE_COLUMNS).assign(fold=fold)
        for fold, each in enumerate(outcomes)
        if each.curves is not None
    ]
    if not frames:
        return None
    rows = pd.concat(frames, ignore_index=True).astype(dict.fromkeys(CURVE_COLUMNS[:3], int))
    return rows.assign(part=np.take(CURVE_PARTS, rows["part"]))


def _score_withheld(problem: Problem, scored: _Scored) -> Withheld:
    objective, states = problem.targets.objective, problem.table.state[scored.slices]
    is_ok, names = states == OK, objective.names
    answered, as_calm, by_class = {}, {}, {}
    if is_ok.any():
        answered = _summarise_subjects(_score_subjects(problem, scored.where(is_ok)))
    if sum(rests := [*map(is_rest, names)]) == 1:
        calm = np.where(is_ok[:, None], scored.estimates, rests)
        as_calm = _summarise_subjects(_score_subjects(problem, scored._replace(estimates=calm)))
    for index in np.unique(scored.truth) if isinstance(objective, Classes) else ():
        by_class[names[index]] = float(1 - is_ok[scored.truth == index].mean())
    by_state = {NAMES[each]: float(np.mean(states == each)) for each in np.unique(states[~is_ok])}
    return Withheld(float(1 - is_ok.mean()), by_state, by_class, answered, as_calm)


def _measure_alarms(problem: Problem, probabilities: Estimates) -> Onset | None:
    """How alarms meet the episodes of stress that began while the model was already watching.

    A study without any stress still has its false alarms measured.
    """
    table, targets, lag_s = problem.table, problem.targets, problem.study.label_lag_s
    name = targets.objective.stress if isinstance(targets.objective, Classes) else None
    if name is None or problem.preparation.paper_protocol.trims:
        return None
    index = targets.objective.names.index(name)
    calm = ~np.isin(targets.values, (UNSCORED, index)) & np.isfinite(probabilities[:, 0])
    watches = []
    for number, recording in enumerate(table.recordings):
        own = table.recording == number
        stress, times_s = probabilities[own, index], table.start_s[own]
        seen = np.isfinite(stress)
        episodes_s: list[tuple[float, float]] = []
        for each in sorted(recording.stretches, key=lambda each: each.start_s):
            inside = (each.start_s <= times_s) & (times_s + SLICE_S <= each.end_s)
            rows = np.flatnonzero(own)[inside & seen]
            is_left_out = len(rows) and (targets.values[rows] == UNSCORED).all()
            if targets.class_of.get(each.label) != name or is_left_out:
                continue
            start_s = each.start_s - lag_s
            if episodes_s and start_s <= episodes_s[-1][1]:
                start_s = episodes_s.pop()[0]
            episodes_s.append((start_s, each.end_s))
        watched = [each for each in episodes_s if seen[: max(int(each[0] // SLICE_S), 0)].any()]
        usual = problem.preparation.thresholds
        watches.append(Watch(stress, calm[own], watched, table.state[own], usual))
    onset = measure_onset(watches)
    return onset if onset and (onset.episodes or index not in targets.values) else None
