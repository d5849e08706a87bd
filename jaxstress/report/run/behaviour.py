"""The tables of how a run's models behave: in training, over time, and with inputs missing."""

from collections.abc import Iterator, Sequence
from dataclasses import asdict

import pandas as pd

from jaxstress.evaluation.onset import Onset
from jaxstress.experiment.run import ByPosition, Explanation, Run
from jaxstress.report.tables import COUNT, TEXT, Column, Table, metric_column

MAX_SUBSETS = 100
# The fields of an `Explanation` that rank what the model relies on.
IMPORTANCES = {
    "balanced_sensor_importance": "Balanced accuracy lost without a sensor",
    "balanced_lost_midstream": "Lost when it drops out in mid-stream",
    "balanced_feature_importance": "Balanced accuracy lost without a feature",
    "feature_importance": "Probability moved without a feature",
}


def behaviour_tables(run: Run) -> Iterator[Table]:
    if run.curves is not None:
        yield _curves(run.curves)
    if run.onset:
        yield _onset(run.onset)
    if run.by_position:
        yield _position(run.by_position)
    if run.explanation:
        yield from (_subsets(run.explanation, run.data.sensors), _importance(run.explanation))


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
    rows = [
        {"measure": measure, "of": name, "points": 100 * value}
        for field, measure in IMPORTANCES.items()
        for name, value in pd.Series(getattr(found, field), dtype=float).nlargest(10**6).items()
    ]
    columns = [Column("measure", "Measure", TEXT), Column("of", "Sensor or feature", TEXT)]
    caption = "What the models rely on, in percentage points."
    frame = pd.DataFrame(rows).dropna()
    return Table("importance", caption, frame, [*columns, Column("points", "Points", ".1f")])
