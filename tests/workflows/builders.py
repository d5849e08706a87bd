"""One small study and one small model, so that tests share their compiled programs."""

from dataclasses import replace
from functools import cache

from jaxstress import Settings, Study, loso, simulate
from jaxstress.experiment.folds import trials_of
from jaxstress.experiment.problem import prepare
from jaxstress.settings.resolve import model_of, preparation_of, scheme_of
from jaxstress.workflows.output import OutFolder

SMALL = Settings(
    sensors=("eda", "temp"),
    embed=8,
    heads=2,
    hidden=8,
    steps=60,
    batch=8,
    validation_share=0.25,
    explain=False,
)
INDEX = replace(SMALL, task="qsi")
LOGISTIC = Settings(model="logistic", sensors=SMALL.sensors, validation_share=0.25, explain=False)
RIDGE = replace(LOGISTIC, model="ridge", task="qsi", validation_share=0)


@cache
def rated_study():
    return simulate(subjects=8, minutes=12)


@cache
def small_study():
    return simulate(subjects=5, minutes=12)


@cache
def small_run():
    return loso(small_study(), SMALL)


def problem_of(study, settings):
    return prepare(study, preparation_of(settings))


def trials_in(problem, settings):
    return trials_of(problem, scheme_of(settings), model_of(settings))


def save_run(run, folder):
    with (out := OutFolder(folder)).claim({}):
        out.write_run(run)


def changed(study, change, subjects=None):
    """The study with `change` applied to the recordings of some subjects, or of all."""
    recordings = [change(r) if not subjects or r.subject in subjects else r for r in study]
    return replace(study, loaders=Study.of(recordings).loaders)
