import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from jaxstress import InputError, InputWarning, Study, loso
from jaxstress.report.run.page import methods_of
from jaxstress.training.devices import Devices
from jaxstress.training.runner import Runner
from tests.workflows.builders import (
    LOGISTIC,
    SMALL,
    changed,
    problem_of,
    small_run,
    small_study,
    trials_in,
)


def stress_of(run, subject):
    return run.predictions.set_index(["subject", "start_s"]).loc[subject, "p_stress"]


def swap_labels(recording):
    other = {"stress": "baseline", "baseline": "stress"}
    stretches = [replace(s, label=other.get(s.label, s.label)) for s in recording.stretches]
    return replace(recording, stretches=stretches)


@pytest.mark.parametrize("model", ["bcsa", "logistic"])
def test_a_held_out_subjects_labels_do_not_reach_their_predictions(model):
    settings = replace(SMALL, model=model)
    before = small_run() if model == "bcsa" else loso(small_study(), settings)
    held_out, other = before.subjects.index[[1, 2]]
    after = loso(changed(small_study(), swap_labels, [held_out]), settings)
    pd.testing.assert_series_equal(
        stress_of(before, held_out), stress_of(after, held_out), check_exact=True
    )
    assert not np.allclose(stress_of(before, other), stress_of(after, other))


def test_a_held_out_subjects_later_signals_reach_neither_scaler_nor_earlier_predictions():
    def spoil_second_half(recording):
        eda = recording.signals["wrist_eda"]
        values = np.where(np.arange(len(eda.values))[:, None] < 360 * eda.rate_hz, 1, 3)
        signals = {**recording.signals, "wrist_eda": replace(eda, values=eda.values * values)}
        return replace(recording, signals=signals)

    subject = small_run().subjects.index[0]
    before = stress_of(small_run(), subject)
    after = stress_of(loso(changed(small_study(), spoil_second_half, [subject]), SMALL), subject)
    early = before.index < 360
    np.testing.assert_array_equal(before[early], after[early])
    assert not np.allclose(before[~early], after[~early])


def test_the_model_learns_and_scores_each_labelled_slice_once():
    run = small_run()
    assert run.metrics["balanced_accuracy"].mean > 0.6
    assert run.controls["majority"]["balanced_accuracy"].mean == 0.5
    assert not run.predictions.duplicated(["subject", "recording", "start_s"]).any()
    hits = (run.predictions.label == run.predictions.predicted).groupby(run.predictions.subject)
    assert run.metrics["accuracy"].mean == pytest.approx(hits.mean().mean())


def test_vmapped_folds_equal_folds_in_turn():
    problem = problem_of(small_study(), SMALL)
    narrow, wide = (
        Runner(Devices(width))(problem.table, trials_in(problem, SMALL)) for width in (1, 3)
    )
    for one, other in zip(narrow, wide, strict=True):
        np.testing.assert_allclose(one.estimates, other.estimates, atol=1e-3)


def test_results_are_written_in_the_documented_form(tmp_path):
    run = loso(small_study(), replace(LOGISTIC, validation_share=0), out=tmp_path / "run")
    results = json.loads((tmp_path / "run/results.json").read_text())
    assert {"format", "config", "versions", "metrics", "subjects", "controls"} <= set(results)
    assert results["data"]["simulated"]
    assert results["metrics"]["macro_f1"]["mean"] == run.metrics["macro_f1"].mean
    assert results["metrics"] == results["controls"]["logistic"]
    header = (tmp_path / "run/predictions.csv").read_text().splitlines()[0]
    assert header == "subject,recording,start_s,label,predicted,p_non-stress,p_stress,state"


def test_a_subject_without_a_class_or_without_labels_is_named():
    first, second = small_run().subjects.index[:2]

    def strip(recording):
        kept = [s for s in recording.stretches if s.label != "stress"]
        return replace(recording, stretches=kept if recording.subject == first else [])

    with pytest.warns(InputWarning) as caught:
        run = loso(changed(small_study(), strip, [first, second]), LOGISTIC)
    assert f"{first} has no slice of stress" in str(caught[0].message)
    assert f"{second} has no labelled slice" in str(caught[1].message)
    assert second not in run.subjects.index


def test_a_sensor_that_only_the_test_subject_has_goes_unused():
    first, *others = small_run().subjects.index

    def without_temperature(recording):
        return replace(recording, signals={"wrist_eda": recording.signals["wrist_eda"]})

    def warmer(recording):
        temp = recording.signals["wrist_temp"]
        signals = {**recording.signals, "wrist_temp": replace(temp, values=temp.values + 2)}
        return replace(recording, signals=signals)

    study = changed(small_study(), without_temperature, others)
    with pytest.warns(InputWarning, match="no training subject has wrist_temp"):
        runs = [loso(each, SMALL) for each in (study, changed(study, warmer, [first]))]
    np.testing.assert_array_equal(*(stress_of(run, first) for run in runs))


def test_the_majority_control_ignores_class_weights():
    run = loso(small_study(), replace(LOGISTIC, class_balance=1))
    assert run.controls["majority"] == small_run().controls["majority"]


def test_a_setting_that_the_model_lacks_is_named():
    with pytest.warns(InputWarning, match="logistic has no use for these settings: cache, steps"):
        run = loso(small_study(), replace(LOGISTIC, steps=5, cache="kv"))
    assert run.metrics == loso(small_study(), LOGISTIC).metrics


def test_one_subject_is_refused():
    with pytest.raises(InputError, match="one labelled subject"):
        loso(Study.of([next(iter(small_study()))]), SMALL)


def own_labels():
    return Study.of(small_study(), "mine")


def test_a_binary_task_that_was_asked_for_is_honoured_or_refused():
    with pytest.raises(InputError, match=r"binary needs two classes.*amusement, baseline"):
        loso(own_labels(), replace(LOGISTIC, task="binary"))
    two = changed(
        own_labels(),
        lambda r: replace(r, stretches=[s for s in r.stretches if s.label != "amusement"]),
    )
    assert len(loso(two, replace(LOGISTIC, task="binary")).data.classes) == 2


def test_a_run_on_own_labels_says_so_and_can_be_run_again_from_its_settings():
    run = loso(own_labels(), LOGISTIC)
    assert run.settings.task == "labels" and len(run.data.classes) > 2
    for study in (own_labels(), small_study()):
        pd.testing.assert_frame_equal(loso(study, run.settings).predictions, run.predictions)


def test_a_general_start_is_refused_for_a_model_that_cannot_go_on_from_one():
    settings = replace(LOGISTIC, recipe="personal", personal_start="general")
    with pytest.raises(InputError, match="logistic cannot go on from a general model"):
        loso("nowhere", settings)


def test_the_limit_of_size_counts_weights_and_their_optimiser():
    huge = replace(SMALL, embed=1024, hidden=4096, modules=16, batch=1)
    with pytest.raises(InputError, match=r"about 1\d GB per fold.*--hidden"):
        loso(small_study(), huge)


def test_a_large_studys_controls_share_folds_and_still_score_everyone_unseen(monkeypatch):
    one_by_one = small_run().controls
    monkeypatch.setattr("jaxstress.evaluation.splits.MOST_CONTROL_FOLDS", 2)
    run, in_two = (
        loso(small_study(), replace(LOGISTIC, split=n, folds=2)) for n in ("subject", "k-fold")
    )
    assert run.controls == in_two.controls != one_by_one
    assert "dealt into 2 folds" in methods_of(run).files(False)["methods.md"].decode()
