from dataclasses import replace

import numpy as np
import pytest
from sklearn.svm import SVC

from jaxstress import InputError, Settings, load_model, loso, predict, train
from jaxstress.experiment.folds import AnyLearner
from jaxstress.live.sources import replay
from jaxstress.models import estimators
from jaxstress.training import learner
from tests.live.builders import assert_same, detector_for, recording, signal
from tests.workflows.builders import problem_of, small_study, trials_in

FUSION = Settings(model="fusion-net", sensors=("eda", "temp"), steps=80, batch=64)


def first_fold(settings):
    problem = problem_of(small_study(), settings)
    trial = next(trials_in(problem, settings))
    (outcome,) = AnyLearner()(problem.table, [trial])
    return problem, trial, outcome


def test_it_learns_the_simulated_cohort():
    run = loso(small_study(), FUSION)
    assert run.metrics["balanced_accuracy"].mean > 0.75


def test_a_saved_model_predicts_alike_offline_and_live(tmp_path):
    model = train(small_study(), FUSION, out=tmp_path / "model")
    loaded = load_model(tmp_path / "model")
    worn = recording(
        wrist_eda=signal("wrist_eda", gaps=[(40, 20)]), wrist_temp=signal("wrist_temp", start_s=15)
    )
    frame = predict(model, worn)
    assert frame.equals(predict(loaded, worn)) and frame["p_stress"].std() > 0
    assert_same(list(replay(detector_for(loaded, worn), worn.signals, 0, worn.duration_s)), frame)


@pytest.mark.parametrize("model", ["forest", "svm", "logistic"])
def test_the_baselines_learn_from_the_same_features(model):
    chosen = {"features": "fusion-net"} if model == "logistic" else {}
    problem, _, outcome = first_fold(replace(FUSION, model=model, **chosen))
    truth = problem.targets.values[outcome.tested]
    assert problem.table.widths == (36, 6)
    assert np.mean((outcome.estimates.argmax(1) == truth)[truth >= 0]) > 0.7


@pytest.mark.parametrize("task", ["binary", "three-class"])
def test_the_svm_decides_as_a_balanced_one_of_scikit_learn(task):
    problem, trial, outcome = first_fold(replace(FUSION, model="svm", task=task))
    values, rows = problem.table.model_values().astype(float), trial.train
    scores = learner._fit_scaler(values[rows])(values)
    machine = SVC(C=10, class_weight="balanced", break_ties=True)
    expected = machine.fit(scores[rows], trial.targets[rows]).predict(scores[outcome.tested])
    assert np.array_equal(outcome.estimates.argmax(1), expected)


def test_the_svm_refuses_too_many_windows(monkeypatch):
    monkeypatch.setattr(estimators, "MAX_SVM_SLICES", 10)
    with pytest.raises(InputError, match="Raise --shift"):
        first_fold(replace(FUSION, model="svm"))
