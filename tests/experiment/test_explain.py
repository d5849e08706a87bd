from dataclasses import replace
from itertools import chain

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxstress import Settings
from jaxstress.evaluation.objectives import UNSCORED
from jaxstress.experiment import explain
from jaxstress.experiment.explain import budget_of, probes_within, sample_slices
from jaxstress.experiment.folds import AnyLearner
from jaxstress.features.sets import Streamed
from jaxstress.features.table import FeatureTable, Sensor
from jaxstress.settings.resolve import model_of, resolve
from jaxstress.training.learner import Outcome
from tests.workflows.builders import SMALL, problem_of, small_study, trials_in

WESAD = ["acc", "bvp", "eda", "temp", "acc", "ecg", "eda", "emg", "resp", "temp"]


def planned(kinds, settings):
    sensors = tuple(
        Sensor(f"s{n:03}", kind, Streamed().features(kind)) for n, kind in enumerate(kinds)
    )
    table = FeatureTable((), sensors, *np.empty((3, 0)))
    outcome = Outcome(0, *np.empty((2, 0), int), np.ones(len(kinds), bool), np.empty((0, 2)))
    budget = budget_of(model_of(settings), model_of(settings).network(sensors, 2), [outcome])
    return table, budget, probes_within(budget, table)


@pytest.mark.parametrize(("kinds", "steps"), [(WESAD, 300), (WESAD[:4], 1)])
def test_an_ordinary_study_is_explained_in_full(kinds, steps):
    table, _, probes = planned(kinds, Settings(steps=steps))
    assert list(probes.features) == table.columns and len(probes.sensors) == len(kinds)
    assert probes.slices >= 1000


@pytest.mark.parametrize("channels", [16, 64, 256])
@pytest.mark.parametrize("steps", [10, 40, 300])
def test_many_channels_are_all_covered_within_the_slices_of_training(channels, steps):
    table, budget, probes = planned(["eeg"] * channels + ["eda"], Settings(steps=steps))
    # Each block reaches back 4 slices. A sequence is a quarter of that reach and 8 scored slices.
    assert budget == steps * 16 * (channels + 1 + 8)
    views = len(probes.subsets) + len(probes.sensors)
    assert views * probes.slices + (len(probes.features) + 1) * 64 <= budget
    assert sorted(chain(*probes.features.values())) == sorted(table.columns)
    assert list(chain(*probes.sensors.values())) == [sensor.name for sensor in table.sensors]
    assert (table.sensors[-1].name,) in probes.sensors.values()


@given(st.integers(1, 500), st.integers(1, 500), st.sampled_from([64, 192]))
def test_a_sample_holds_every_class_in_about_its_share(calm, stress, count):
    targets = np.repeat([UNSCORED, 0, UNSCORED, 1], [9, calm, 9, stress])
    chosen = sample_slices(np.arange(len(targets)), targets, count)
    assert set(targets[chosen]) == {0, 1} and (np.diff(chosen) > 0).all()
    assert 0.85 * min(count, calm + stress) <= len(chosen) <= count
    assert targets[chosen].mean() == pytest.approx(stress / (calm + stress), abs=0.05)


def test_a_small_budget_samples_and_groups_and_says_so(monkeypatch):
    settings, learner = replace(SMALL, explain=True), AnyLearner()
    problem = problem_of(small_study(), settings)
    outcomes = list(learner(problem.table, trials_in(problem, settings)))
    full = explain.explain(problem, resolve(settings), outcomes, learner.runner.devices)
    monkeypatch.setattr(explain, "budget_of", lambda *_: 0)
    cheap = explain.explain(problem, resolve(settings), outcomes, learner.runner.devices)

    assert cheap.sensor_importance["balanced_accuracy"] == pytest.approx(
        full.sensor_importance["balanced_accuracy"], abs=0.05
    )
    assert cheap.attention == full.attention
    members = chain(*(cheap.groups[name] for name in cheap.feature_importance["probability"]))
    assert sorted(members) == sorted(full.feature_importance["probability"])
    notes = " ".join(cheap.notes)
    assert "sensors were measured on up to 64 slices" in notes
    assert f"left out in {len(cheap.feature_importance['probability'])} groups" in notes
