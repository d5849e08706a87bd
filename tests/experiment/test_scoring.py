"""Runs scored from made-up estimates, so that the right figures are known."""

import json
import re
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from scipy import stats
from sklearn.metrics import accuracy_score, balanced_accuracy_score

from jaxstress import InputWarning, job_log
from jaxstress.cli.printing import print_run
from jaxstress.errors import warn
from jaxstress.evaluation.objectives import UNSCORED
from jaxstress.experiment.scoring import score_run
from jaxstress.training.learner import Outcome
from tests.report.test_page import Page
from tests.workflows.builders import SMALL, problem_of, rated_study, save_run


@cache
def problem_with(stress_share):
    """The last of each subject's slices are stress, and all others calm."""
    problem = problem_of(rated_study(), SMALL)
    stress = problem.table.start_s >= (1 - stress_share) * (problem.table.start_s.max() + 6)
    values = np.where(problem.table.present.any(1), stress, UNSCORED)
    return replace(problem, targets=replace(problem.targets, values=values))


def run_of(problem, called, controls=None):
    table, estimates = problem.table, np.eye(2)[called.astype(int)] * 0.8 + 0.1
    rows = (np.flatnonzero(table.subject == each) for each in problem.targets.subjects)
    outcomes = [
        Outcome(n, own, own, table.present[0], estimates[own]) for n, own in enumerate(rows)
    ]
    return score_run(problem, SMALL, outcomes, controls or {}, {})


def outputs(run, folder, capsys):
    save_run(run, folder)
    print_run(run, folder)
    results = json.loads((folder / "results.json").read_text())
    return results, Page(run).text, " ".join(capsys.readouterr().out.split())


def test_a_model_that_misses_the_rare_class_loses_despite_its_accuracy(tmp_path, capsys):
    problem = problem_with(0.2)
    truth, draws = problem.targets.values, np.random.default_rng(0).random(len(problem.table))
    timid, even = (truth == 1) & (draws < 0.4), (truth == 1) ^ (draws < 0.17)
    run = run_of(problem, timid, {"logistic": run_of(problem, even).metrics})
    results, page, printed = outputs(run, tmp_path, capsys)

    own = [(problem.table.subject == each) & (truth != UNSCORED) for each in range(8)]
    balanced, plain = (
        np.array([score(truth[o], timid[o]) - score(truth[o], even[o]) for o in own])
        for score in (balanced_accuracy_score, accuracy_score)
    )
    assert plain.mean() > 0 > balanced.mean()
    gain = results["gains"]["logistic"]["balanced_accuracy"]
    expected = (balanced.mean(), stats.wilcoxon(balanced).pvalue)
    assert (gain["difference"], gain["p"]) == pytest.approx(expected)
    words = f"loses to this control by {-100 * balanced.mean():.1f} points in balanced accuracy"
    assert words in page and words in printed
    assert f"Accuracy differs by {100 * plain.mean():+.1f} points" in page
    worst = np.argmin([balanced_accuracy_score(truth[o], timid[o]) for o in own])
    assert results["worst_subjects"]["balanced_accuracy"] == problem.table.subjects[worst]


@pytest.mark.parametrize("stress_share", [0, 1])
def test_one_class_is_scored_with_the_metrics_that_exist(stress_share, tmp_path, capsys):
    problem = problem_with(stress_share)
    study = replace(
        problem.table, recordings=tuple(replace(r, stretches=()) for r in problem.table.recordings)
    )
    problem, called = replace(problem, table=study), problem.table.start_s % 60 == 0
    run = run_of(problem, called, {"majority": run_of(problem, called & False).metrics})
    results, page, printed = outputs(run, tmp_path, capsys)

    assert list(results["metrics"]) == list(results["controls"]["majority"])
    rate = "sensitivity" if stress_share else "specificity"
    assert list(results["metrics"]) == ["accuracy", "calibration_error", rate]
    assert run.metrics["accuracy"].mean == pytest.approx(0.1 if stress_share else 0.9, abs=0.01)
    row = results["subjects"][run.worst_subjects["accuracy"]]
    assert row["macro_f1"] is row["balanced_accuracy"] is row["auroc"] is None
    for text in (page, printed):
        assert "labels hold one class" in text and not re.search(r"\b(nan|None)\b", text)
    if stress_share:
        assert run.onset is None
    else:
        point = results["onset"]["curve"][4]
        assert point["caught"] is None
        measured = (point["false_alarms_per_hour"], point["alarmed_share"])
        assert measured == pytest.approx((60, 0.1), rel=0.1)


def test_warnings_are_in_the_results_and_the_report(tmp_path, capsys):
    problem = problem_with(0.2)
    with job_log.open_log(), pytest.warns(InputWarning):
        job_log.note_input(tmp_path)
        for message in (f"{tmp_path}: is odd.", "S2 is odd.", "S2 is odd."):
            warn(message)
        run = run_of(problem, problem.targets.values == 1)
        results, page, _ = outputs(run, tmp_path, capsys)
    assert results["warnings"] == [f"{tmp_path}: is odd.", "S2 is odd."]
    assert "2 warnings" in page and f"paths. {tmp_path.name}: is odd. S2 is odd." in page
    assert run_of(problem, problem.targets.values == 1).warnings == ()
