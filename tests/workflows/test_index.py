"""Regression of the stress index, the repeated hold-out, an auxiliary study and ablation."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from jaxstress import InputError, Settings, loso, simulate
from jaxstress.experiment.case import check_settings
from jaxstress.psychometrics.index import fit_index
from tests.workflows.builders import (
    INDEX,
    RIDGE,
    SMALL,
    problem_of,
    rated_study,
    trials_in,
)


@pytest.mark.parametrize("settings", [INDEX, RIDGE], ids=["bcsa", "ridge"])
def test_a_regressor_beats_the_training_mean_and_its_mae_follows_from_its_predictions(settings):
    run = loso(rated_study(), settings)
    errors = (run.predictions["label"] - run.predictions["predicted"]).abs()
    mae = errors.groupby(run.predictions["subject"]).mean().mean()
    assert run.metrics["mae"].mean == pytest.approx(mae, 1e-5)
    assert mae < run.controls["mean"]["mae"].mean
    assert run.predictions["predicted"].between(0, 100).all()


def test_a_test_subjects_answers_shape_neither_the_index_nor_their_predictions():
    study, before = rated_study(), loso(rated_study(), RIDGE).predictions
    questionnaire = study.questionnaire()
    who = questionnaire.subjects[0]
    own = questionnaire.subjects == who
    expected = fit_index(questionnaire, ~own)(questionnaire)[own]
    labels = before.loc[before["subject"] == who, "label"]
    assert np.unique(labels) == pytest.approx(np.sort(expected), abs=1e-3)

    answers = {name: np.where(own, np.roll(a, 1), a) for name, a in questionnaire.answers.items()}
    changed = replace(study, questionnaire=lambda: replace(questionnaire, answers=answers))
    same = before["predicted"] == loso(changed, RIDGE).predictions["predicted"]
    assert same[labels.index].all() and not same.all()


def test_fitted_on_everyone_all_folds_share_the_index_of_the_whole_questionnaire():
    questionnaire = rated_study().questionnaire()
    index = fit_index(questionnaire)(questionnaire)
    run = loso(rated_study(), replace(RIDGE, paper_protocol="fit-on-everyone"))
    for who, labels in run.predictions.groupby("subject")["label"]:
        expected = np.unique(index[questionnaire.subjects == who])
        assert np.unique(labels) == pytest.approx(expected, abs=1e-3)


def test_a_repeated_hold_out_scores_every_fold_on_all_its_test_subjects():
    run = loso(rated_study(), replace(RIDGE, test_subjects=3))
    assert run.predictions.groupby("fold")["subject"].nunique().tolist() == [3] * 8
    assert run.subjects["slices"].sum() == len(run.predictions)
    with pytest.raises(InputError, match="leaves none"):
        loso(rated_study(), replace(RIDGE, test_subjects=8))


@pytest.mark.parametrize("settings", [RIDGE, replace(SMALL, model="logistic", calibration=12)])
def test_an_auxiliary_study_trains_in_every_fold_and_is_never_tested(settings, monkeypatch):
    studies = {"other": simulate(subjects=6, minutes=12, seed=5), "same": rated_study()}
    monkeypatch.setattr(
        "jaxstress.experiment.problem.as_study", lambda data, _: studies.get(data, data)
    )
    settings = replace(settings, auxiliary="other")
    problem = problem_of(rated_study(), settings)
    added = problem.table.extra
    for trial in trials_in(problem, settings):
        assert np.array_equal(trial.train[added], trial.targets[added] >= 0)
        assert trial.train[added].mean() > 0.5
        assert not (trial.test | trial.validate)[added].any()
    run, plain = (loso(rated_study(), s) for s in (settings, replace(settings, auxiliary="")))
    assert run.controls == plain.controls and run.metrics != plain.metrics
    pd.testing.assert_frame_equal(run.predictions.iloc[:, :4], plain.predictions.iloc[:, :4])
    with pytest.raises(InputError, match=r"same samples are under .*auxiliary subject"):
        problem_of(rated_study(), replace(settings, auxiliary="same"))


def test_features_are_left_out_by_name():
    settings = replace(RIDGE, features="jaxstress", calibration=12, calibration_method="z-score")
    whole = problem_of(rated_study(), settings).table
    less = problem_of(rated_study(), replace(settings, without=["wrist_temp.mean"])).table
    kept = [not name.startswith("wrist_temp.mean_") for name in whole.columns]
    assert less.columns == list(np.array(whole.columns)[kept]) != whole.columns
    np.testing.assert_array_equal(less.model_values(), whole.model_values()[:, kept])
    with pytest.raises(InputError, match="no feature 'nope'"):
        whole.without(["nope"])


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"model": "ridge"}, "Add --task qsi"),
        ({"model": "attx", "task": "qsi"}, "only classifies"),
        ({"predictor": "kalman", "task": "qsi"}, "needs a predictor"),
    ],
)
def test_a_model_must_suit_the_task(values, message):
    with pytest.raises(InputError, match=message):
        check_settings(Settings(**values))


def test_a_study_without_a_questionnaire_is_refused():
    with pytest.raises(InputError, match="no questionnaire"):
        loso(replace(rated_study(), questionnaire=None), RIDGE)
