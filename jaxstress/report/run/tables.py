"""The tables of a run: its scores, and how its models behave in training and over time."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict
from typing import Any

import numpy as np
import pandas as pd

from jaxstress.evaluation.alarms import Onset
from jaxstress.evaluation.metrics import METRICS, Summary, mean_roc, summarise, with_interval
from jaxstress.evaluation.objectives import Classes
from jaxstress.evaluation.paired import correct_over_controls
from jaxstress.experiment.breakdown import CONDITION, LABEL, LOOK_BACK
from jaxstress.experiment.run import ByPosition, Explanation, Run
from jaxstress.models.spec import BEST_INDEX, Published
from jaxstress.report.levels import choose_drawn_classes
from jaxstress.report.methods import exclusions_table
from jaxstress.report.tables import COUNT, P_VALUE, TEXT, Column, Table, metric_column
from jaxstress.settings.resolve import model_of

CONTROLS = {
    "majority": "Majority class",
    "clock": "Clock only",
    "movement": "Movement only",
    "logistic": "Logistic regression",
    "mean": "Training mean",
    "ridge": "Ridge regression",
}
_SIZES = (Column("subjects", "n", COUNT), Column("slices", "Slices", COUNT))
_OVER_SUBJECTS = "Means over subjects, with 95% bootstrap intervals."
MAX_SUBSETS = 100
# The fields and the metrics of an `Explanation` that rank what the model relies on.
IMPORTANCES = {
    ("sensor_importance", "balanced_accuracy"): "Balanced accuracy lost without a sensor",
    ("lost_midstream", "balanced_accuracy"): "Lost when it drops out in mid-stream",
    ("feature_importance", "balanced_accuracy"): "Balanced accuracy lost without a feature",
    ("feature_importance", "probability"): "Probability moved without a feature",
}


def tables_of(run: Run) -> Iterator[Table]:
    yield from (_scores(run), tabulate_controls(run), _subjects(run))
    if any(run.gains.values()):
        yield _tests(run)
    if run.breakdown is not None:
        yield from _groups(run, run.breakdown)
    if isinstance(run.objective, Classes):
        yield from (_confusion(run), _roc(run))
    else:
        yield _reported(run)
    if run.curves is not None:
        yield _curves(run.curves)
    if run.onset:
        yield _onset(run.onset)
    if run.by_position:
        yield _position(run.by_position)
    if run.explanation:
        yield from (_subsets(run.explanation, run.data.sensors), _importance(run.explanation))
    yield exclusions_table(run.exclusions)


def metrics_of(run: Run) -> list[str]:
    """The run's metrics, with the headline first."""
    return [*dict.fromkeys([run.headline, *(name for name in METRICS if name in run.metrics)])]


def find_published(run: Run) -> Published | None:
    """The figures of the model's paper, if it has this study, task and exactly these sensors."""
    if run.settings.regresses and run.settings.linear_index:
        return None  # the paper's errors are on a wider scale
    data, figures = run.data, {**BEST_INDEX, **model_of(run.settings).published}
    case = (data.name, frozenset(data.sensors), run.settings.task)
    return None if data.simulated or data.origin or run.settings.classes else figures.get(case)


def _columns(run: Run, *names: str) -> list[Column]:
    """Columns for the headline, and for those of the `names` that the run has."""
    return [metric_column(each) for each in metrics_of(run) if each in (run.headline, *names)]


def _scores(run: Run) -> Table:
    rows = [
        {"metric": METRICS[name].title, "subjects": (count := run.subjects[name].count())}
        | with_interval("mean", run.metrics[name], count)
        | {"sd": run.metrics[name].sd}
        | run.tails[name]
        for name in metrics_of(run)
    ]
    tail = {"worst_quarter": "Worst quarter", "worst_tenth": "Worst tenth", "worst": "Worst"}
    numbers = {"mean": "Mean", "sd": "SD"} | tail if len(run.subjects) > 1 else {"mean": "Score"}
    columns = [metric_column(run.headline, *each) for each in numbers.items()]
    caption = f"{_OVER_SUBJECTS} A quarter and a tenth of the subjects do worse than those scores."
    caption = caption if len(run.subjects) > 1 else "The scores of the one subject."
    if "sensitivity" in run.metrics and isinstance(objective := run.objective, Classes):
        of = f"are of {objective.positive}" if objective.positive else "are means over the classes"
        caption += f" Sensitivity, specificity and precision {of}."
    first = (Column("metric", "Metric", TEXT), _SIZES[0])
    return Table("scores", caption, pd.DataFrame(rows), [*first, *columns])


def tabulate_controls(run: Run) -> Table:
    """The model's scores, beside those of its controls and of its paper."""

    def row(name: str, kind: str, scores: Mapping[str, Summary]) -> dict[str, Any]:
        cells = (with_interval(n, scores.get(n), len(run.subjects)) for n in metrics_of(run))
        return {"method": name, "kind": kind} | {k: v for each in cells for k, v in each.items()}

    rows = [row(model_of(run.settings).title, "model", run.metrics)]
    rows += [row(CONTROLS.get(name, name), "control", each) for name, each in run.controls.items()]
    if paper := find_published(run):
        rows.append({"method": f"Published {paper.model}", "kind": "published", **paper.scores})
    columns = [Column("method", "Method", TEXT), *_columns(run, *run.main_metrics)]
    return Table("scores-controls", "The model beside its controls.", pd.DataFrame(rows), columns)


def _tests(run: Run) -> Table:
    corrected = correct_over_controls(run.gains)
    rows = pd.DataFrame(
        {"control": CONTROLS.get(control, control), "metric": METRICS[name].title}
        | asdict(test)
        | {"p_holm": corrected[control][name].p}
        for name in run.judged_by
        for control, tests in run.gains.items()
        if (test := tests.get(name))
    ).rename(columns={"difference": "gain", "low": "gain_low", "high": "gain_high"})
    columns = [Column("control", "Control", TEXT), Column("metric", "Metric", TEXT)]
    columns += [metric_column(run.headline, "gain", "Gain", "+")]
    columns += [Column("effect_size", "Effect size", "+.2f"), Column("p", "p", P_VALUE)]
    caption = (
        "The model's mean gain over each control, with its 95% interval, the rank-biserial effect "
        "size, and Wilcoxon's signed-rank test. Holm's correction is over the controls."
    )
    return Table("tests", caption, rows, [*columns, Column("p_holm", "p (Holm)", P_VALUE)])


def _subjects(run: Run) -> Table:
    rising = METRICS[run.headline].sign > 0
    rows = run.subjects.sort_values(run.headline, ascending=rising, kind="stable")
    columns = _columns(run, *run.main_metrics, "auroc", "sensitivity", "specificity")
    columns = [Column("subject", "Subject", TEXT), _SIZES[1], *columns]
    rows = rows.rename_axis("subject").reset_index()
    return Table("subjects", "Each subject's scores, the worst first.", rows, columns)


def _groups(run: Run, rows: pd.DataFrame) -> Iterator[Table]:
    def table(name: str, of: str, by: Sequence[str], columns: Sequence[Column]) -> Iterator[Table]:
        if len(own := rows[rows["by"].isin(by)].dropna(axis=1, how="all")):
            names = [Column("by", "By", TEXT)] * (own["by"].nunique() > 1 or name == "by-covariate")
            names += [Column("value", "Group", TEXT), *_SIZES]
            yield Table(name, f"Scores {of}. {_OVER_SUBJECTS}", own, [*names, *columns])

    # A label has one class, so only the plain metric means anything there.
    plain, usual = [metric_column(run.main_metrics[0])], _columns(run, "sensitivity", "specificity")
    yield from table("by-condition", "by original label and condition", (LABEL, CONDITION), plain)
    own = [each for each in run.settings.by if each not in (LABEL, CONDITION)]
    yield from table("by-covariate", "by covariate", own, usual)
    of = "by whether the time that a slice's features look back on has one label"
    yield from table("transitions", of, (LOOK_BACK,), usual)


def _confusion(run: Run) -> Table:
    names = pd.MultiIndex.from_product([run.data.classes] * 2, names=["truth", "predicted"])
    rows = pd.DataFrame({"slices": np.ravel(run.confusion or 0)}, names).reset_index()
    rows["share"] = rows["slices"] / rows.groupby("truth")["slices"].transform("sum")
    columns = [Column("truth", "True class", TEXT), Column("predicted", "Predicted", TEXT)]
    columns += [_SIZES[1], Column("share", "Share of the true class", ".1%")]
    return Table("confusion", "The slices of all subjects, by their classes.", rows, columns)


def _roc(run: Run) -> Table:
    subject, label = (run.predictions[name].to_numpy(object) for name in ("subject", "label"))
    curves = [
        mean_roc(subject, label == name, run.predictions[f"p_{name}"].to_numpy()).assign(of=name)
        for name in choose_drawn_classes(run.data.classes)
    ]
    columns = [Column("of", "Class", TEXT), Column("false_positive_rate", "1 - specificity", ".2f")]
    columns += [Column("true_positive_rate", "Sensitivity")]
    return Table("roc", "The points of the ROC curves.", pd.concat(curves), columns)


def _reported(run: Run) -> Table:
    groups = run.predictions.groupby(["condition", "subject"], sort=False)
    rows = [
        {"condition": name, "subjects": len(own)}
        | with_interval("reported", summarise(own["label"]), len(own))
        | with_interval("predicted", summarise(own["predicted"]), len(own))
        for name, own in groups[["label", "predicted"]].mean().groupby("condition", sort=False)
    ]
    columns = [Column("condition", "Condition", TEXT), _SIZES[0]]
    columns += [Column("reported", "Reported", ".1f"), Column("predicted", "Predicted", ".1f")]
    caption = f"The index from the questionnaires, and the predicted one. {_OVER_SUBJECTS}"
    return Table("index", caption, pd.DataFrame(rows), columns)


def _curves(curves: pd.DataFrame) -> Table:
    points = curves.groupby(["stage", "part", "point"])
    rows = points["loss"].agg(folds="count", loss="mean", loss_low="min", loss_high="max")
    rows = rows.assign(step=points["step"].mean()).reset_index().drop(columns="point")
    columns = [Column("stage", "Stage", COUNT), Column("part", "Slices", TEXT)]
    columns += [Column("step", "Step", COUNT), Column("folds", "Folds", COUNT)]
    caption = "The loss during training: its mean and its range over the folds."
    return Table("curves", caption, rows, [*columns, Column("loss", "Loss")])


def _onset(onset: Onset) -> Table:
    columns = [
        Column("threshold", "Threshold", ".2f"),
        Column("false_alarms_per_hour", "False alarms an hour", ".1f"),
        Column("alarmed_share", "Calm time under alarm", ".0%"),
    ]
    of_episodes = [
        Column("fresh", "Episodes begun with the alarm off", COUNT),
        Column("fresh_caught", "Caught, of those", ".0%"),
        Column("fresh_delay_s", "Their median delay (s)", ".0f"),
    ]
    columns += of_episodes if onset.episodes else []
    rows = pd.DataFrame(map(asdict, onset.curve))
    return Table("onset", "Alarms at each threshold.", rows, columns)


def _position(found: ByPosition) -> Table:
    rows = pd.DataFrame(map(asdict, found.spans)).dropna(axis=1, how="all")
    columns = [Column("start", "From slice", COUNT), Column("end", "Up to", COUNT)]
    columns += [Column("slices", "Scored slices", COUNT), metric_column("accuracy")]
    if "restarted_accuracy" in rows:
        heading = f"With the cache emptied every {found.trained_slices}"
        columns.append(Column("restarted_accuracy", heading))
    caption = (
        f"Accuracy by position in the stream, for training sequences of {found.trained_slices} "
        "slices. Conditions follow the clock, so some positions are harder for any model."
    )
    return Table("position", caption, rows, columns)


def _subsets(found: Explanation, sensors: Sequence[str]) -> Table:
    def named(names: Sequence[str]) -> str:
        titles = (title for title, members in found.groups.items() if [*members] == [*names])
        return next(titles, ", ".join(names))

    def title(given: Sequence[str]) -> str:
        if not (absent := [name for name in sensors if name not in given]):
            return "all sensors"
        return f"all but {named(absent)}" if len(given) > max(len(absent), 2) else named(given)

    best = sorted(found.subsets, key=lambda each: -each.balanced_accuracy)[:MAX_SUBSETS]
    rows = pd.DataFrame(asdict(each) | {"sensors": title(each.sensors)} for each in best)
    caption = "The same trained models, given only some of their sensors."
    if len(best) < len(found.subsets):
        caption += f" These are the best {len(best)} of {len(found.subsets):,} subsets."
    scores = map(metric_column, ("balanced_accuracy", "accuracy", "macro_f1"))
    return Table("subsets", caption, rows, [Column("sensors", "Sensors", TEXT), *scores])


def _importance(found: Explanation) -> Table:
    losses = {title: getattr(found, field).get(of) for (field, of), title in IMPORTANCES.items()}
    rows = [
        {"measure": measure, "of": name, "points": 100 * value}
        for measure, own in losses.items()
        for name, value in pd.Series(own, dtype=float).nlargest(10**6).items()
    ]
    columns = [Column("measure", "Measure", TEXT), Column("of", "Sensor or feature", TEXT)]
    caption = "What the models rely on, in percentage points."
    frame = pd.DataFrame(rows).dropna()
    return Table("importance", caption, frame, [*columns, Column("points", "Points", ".1f")])
