"""The ladder from the QSI thesis's protocol to plain LOSO."""

from pathlib import Path

import numpy as np
import pytest

from jaxstress import Settings, simulate
from jaxstress.settings.sweep_file import read_experiment
from tests.workflows.builders import problem_of, trials_in

EXPERIMENTS = Path(__file__).parents[2] / "experiments"


def settings_in(name):
    return {each.name: each.settings for each in read_experiment(EXPERIMENTS / name).cases}


def test_it_ends_with_the_defaults_and_features_chosen_by_test_scores_are_labelled():
    rungs = list(settings_in("ladder-qsi.toml").values())
    plain = Settings(model="qsi-cnn", task="qsi", sensors=rungs[0].sensors, explain=False)
    assert rungs[-1] == plain and len(set(rungs)) == len(rungs)
    assert rungs[0].without and all(each.paper_protocol for each in rungs if each.without)


def test_the_papers_rung_draws_its_folds_from_a_simulated_cohort():
    settings = settings_in("ladder-qsi.toml")["step-6-s"]
    problem = problem_of(simulate(subjects=7, minutes=8), settings)
    trial, table = next(trials_in(problem, settings)), problem.table
    assert len(np.unique(table.subject[trial.validate])) == 6
    assert (table.label[trial.train] == "stress").mean() == pytest.approx(0.35, abs=0.1)
    assert "wrist_bvp.sdnn" not in table.columns
