"""The controls' scores come from the store only where fitting them again would give the same."""

from concurrent.futures import CancelledError
from dataclasses import asdict, replace
from threading import Event

import numpy as np
import pytest

from jaxstress.experiment import controls
from jaxstress.settings.resolve import resolve
from tests.workflows.builders import LOGISTIC, changed, problem_of, rated_study


@pytest.fixture
def fits(tmp_path, monkeypatch):
    calls, fit = [], controls.fit_estimators
    monkeypatch.setenv("JAXSTRESS_CACHE", str(tmp_path))
    monkeypatch.setattr(controls, "fit_estimators", lambda *a: calls.append(a) or fit(*a))
    return calls


def score(study=None, settings=LOGISTIC, ended=None):
    problem = problem_of(study or rated_study(), settings)
    found = controls.score_controls(problem, resolve(settings), ended)
    return {name: {n: asdict(each) for n, each in own.items()} for name, own in found.items()}


def test_another_model_on_the_same_study_fits_no_control(fits):
    first = score()
    np.testing.assert_equal(score(settings=replace(LOGISTIC, model="bcsa")), first)
    assert len(fits) == len(first) == 4


def warm_up(recording):
    def move(signal):
        return replace(
            signal, values=signal.values + np.linspace(0, 2, len(signal.values))[:, None]
        )

    signals = {n: move(s) if s.kind == "temp" else s for n, s in recording.signals.items()}
    return replace(recording, signals=signals)


def swap_labels(recording):
    other = {"stress": "baseline", "baseline": "stress"}
    stretches = [replace(s, label=other.get(s.label, s.label)) for s in recording.stretches]
    return replace(recording, stretches=stretches)


def rename(recording):
    return replace(recording, subject=f"{recording.subject}b")


@pytest.mark.parametrize(
    "change",
    [
        warm_up,
        swap_labels,
        rename,
        {"reference": True},
        {"split": "k-fold"},
        {"train_subjects": 2},
        {"sensors": ("eda",)},
        {"task": "three-class"},
        {"task": "qsi", "model": "bcsa"},
    ],
)
def test_a_change_of_what_they_see_gives_what_no_store_would(change, fits, monkeypatch):
    study, settings, first = rated_study(), LOGISTIC, score()
    if callable(change):
        study = changed(study, change, [next(iter(study)).subject])
    else:
        settings = replace(settings, **change)
    stored = score(study, settings)
    monkeypatch.setenv("JAXSTRESS_CACHE", "off")
    np.testing.assert_equal(stored, score(study, settings))
    assert repr(stored) != repr(first)


def test_controls_that_were_cancelled_store_nothing(fits, monkeypatch):
    ended, fit = Event(), controls.fit_estimators
    with monkeypatch.context() as patch, pytest.raises(CancelledError):
        patch.setattr(controls, "fit_estimators", lambda *a: ended.set() or fit(*a))
        score(ended=ended)
    fits.clear()
    assert len(score()) == len(fits) == 4
