import json
from dataclasses import replace

import numpy as np
import pytest

from jaxstress import InputError, Settings, loso, train
from jaxstress.cli.printing import print_run
from jaxstress.training.runner import Runner
from tests.workflows.builders import LOGISTIC, SMALL, problem_of, small_study, trials_in


def first_trial(settings):
    problem = problem_of(small_study(), settings)
    return problem, next(trials_in(problem, settings))


def test_without_a_switch_no_test_slice_validates_or_scales():
    _, trial = first_trial(SMALL)
    assert trial.scaled is None and not (trial.validate & trial.test).any()
    assert (trial.targets[trial.test] == -1).all()


def test_stopping_on_the_test_subject_trains_on_all_the_others():
    problem, trial = first_trial(replace(SMALL, paper_protocol="stop-on-test"))
    scored = problem.index["scored"].to_numpy()
    np.testing.assert_array_equal(trial.validate, trial.test & scored)
    np.testing.assert_array_equal(trial.train, ~trial.test & scored)


def test_the_scaler_is_fitted_on_everyone():
    problem, trial = first_trial(replace(SMALL, paper_protocol="fit-on-everyone"))
    (outcome,) = Runner()(problem.table, [trial])
    values = problem.table.model_values()[problem.index["scored"]]
    found = outcome.variables["scaler"]["scaler"]["mean"]
    np.testing.assert_allclose(found, np.nanmean(values, 0), rtol=1e-3, atol=1e-4)
    assert not trial.train[trial.test].any()


@pytest.mark.parametrize("switch", ["whole-recording", "whole-baseline"])
def test_a_person_is_normalised_by_all_of_that_time_and_all_of_it_is_scored(switch):
    settings = replace(LOGISTIC, paper_protocol=switch, calibration=60)
    problem, _ = first_trial(settings)
    table, column = problem.table, problem.table.columns.index("wrist_temp.mean_6s")
    own = (table.subject == 1) & ((table.label == "baseline") | (switch == "whole-recording"))
    assert abs(np.nanmean(table.model_values()[own, column])) < 1e-2
    assert problem.index["scored"].sum() == problem_of(small_study(), LOGISTIC).index.scored.sum()


def test_such_a_run_says_so_everywhere_and_saves_no_model(tmp_path, capsys):
    settings = replace(LOGISTIC, paper_protocol="fit-on-everyone")
    print_run(loso(small_study(), settings, out=tmp_path), tmp_path)
    assert json.loads((tmp_path / "results.json").read_text())["protocol"].startswith("paper")
    for text in (capsys.readouterr().out, (tmp_path / "report.html").read_text()):
        assert "holds for no new person" in " ".join(text.split())
    with pytest.raises(InputError, match="cannot be saved"):
        train(small_study(), replace(SMALL, paper_protocol="stop-on-test"))


@pytest.mark.parametrize("names", ["stop-early", "whole-recording,whole-baseline"])
def test_a_wrong_switch_is_refused(names):
    with pytest.raises(InputError, match="whole-baseline"):
        Settings(paper_protocol=names)


def test_thinning_raises_the_share_of_stress_in_training_alone():
    (problem, whole), (_, thinned) = map(
        first_trial, (LOGISTIC, replace(LOGISTIC, stress_share=0.6))
    )
    stress = problem.table.label == "stress"
    assert stress[thinned.train].mean() == pytest.approx(0.6, abs=0.01)
    assert (thinned.train & stress).sum() == (whole.train & stress).sum()
    np.testing.assert_array_equal(thinned.test, whole.test)
