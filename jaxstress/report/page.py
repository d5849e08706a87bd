"""A run as one HTML page that needs no network and no script."""

import pandas as pd

from jaxstress.evaluation.metrics import METRICS, Summary, summarise
from jaxstress.evaluation.objectives import Index
from jaxstress.evaluation.splits import LeaveOneSubjectOut
from jaxstress.experiment.run import Run, versions
from jaxstress.models.published import BEST_INDEX, Published
from jaxstress.report import charts
from jaxstress.report.html import UNIT, templates
from jaxstress.report.sharing import used_settings
from jaxstress.report.timeline import timeline_of
from jaxstress.settings.flat import OWN_FEATURES
from jaxstress.settings.resolve import model_of, scheme_of

CONTROLS = {
    "majority": "Majority class",
    "clock": "Clock only",
    "movement": "Movement only",
    "logistic": "Logistic regression",
    "mean": "Training mean",
    "ridge": "Ridge regression",
}
# There is a map for each pair of sensors.
MAX_MAPPED_SENSORS = 16


def render(run: Run) -> str:
    attention = run.explanation.attention if run.explanation else None
    attention = attention if len(run.data.sensors) <= MAX_MAPPED_SENSORS else None
    paper, index = published(run), isinstance(run.objective, Index)
    scheme = scheme_of(run.settings)
    return (
        templates()
        .get_template("page.html")
        .render(
            run=run,
            settings=run.settings,
            used_settings=used_settings(run.settings),
            calibration_s=0 if run.paper_protocol.normalises else run.settings.calibration,
            model=model_of(run.settings).title,
            scheme=scheme,
            usual_scheme=isinstance(scheme, LeaveOneSubjectOut),
            personal=scheme.shares_subjects,
            index=index,
            same_features=run.settings.features == OWN_FEATURES
            and not (run.settings.without or run.settings.only),
            metrics=[name for name in METRICS if name in run.metrics],
            axis=_error_axis(run, paper) if index else UNIT,
            conditions=_conditions(run.predictions) if index else None,
            controls={name: CONTROLS.get(name, name) for name in run.controls},
            verdicts=run.verdicts,
            published=paper,
            subjects={str(name): row for name, row in run.subjects.to_dict("index").items()},
            timeline=timeline_of(_with_reported(run) if index else run.timeline, run.data.classes),
            maps=charts.attention_maps(attention, run.settings.context) if attention else None,
            versions=versions(),
        )
    )


def published(run: Run) -> Published | None:
    """None unless the model's paper has this study, this task and exactly these sensors."""
    data, figures = run.data, {**BEST_INDEX, **model_of(run.settings).published}
    case = (data.name, frozenset(data.sensors), run.settings.task)
    return None if data.simulated or data.origin or run.settings.classes else figures.get(case)


def _error_axis(run: Run, paper: Published | None) -> charts.Axis:
    highs = [control["mae"].ci95[1] for control in run.controls.values()]
    return charts.round_axis([*run.subjects["mae"], *highs, paper.scores["mae"] if paper else 0])


def _conditions(predictions: pd.DataFrame) -> dict[str, dict[str, Summary | None]]:
    """The reported and the predicted index of each condition, over the subjects' own means."""
    means = predictions.groupby(["condition", "subject"], sort=False)[["label", "predicted"]].mean()
    return {
        str(name): {"reported": summarise(own["label"]), "predicted": summarise(own["predicted"])}
        for name, own in means.groupby("condition", sort=False)
    }


def _with_reported(run: Run) -> pd.DataFrame:
    """As in the timeline, a slice that several folds scored has the last one's value."""
    keys = ["subject", "recording", "start_s"]
    reported = run.predictions.groupby(keys)["label"].last().rename("reported")
    return run.timeline.join(reported, on=keys)
