import json
from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from sklearn.metrics import balanced_accuracy_score

from jaxstress import InputError, InputWarning, loso, nn
from jaxstress.experiment.breakdown import crosses_a_change
from jaxstress.experiment.embeddings import embeddings_table
from jaxstress.settings.resolve import resolve
from jaxstress.training.runner import Runner
from tests.workflows.builders import (
    LOGISTIC,
    SMALL,
    changed,
    problem_of,
    rated_study,
    small_run,
    small_study,
    trials_in,
)


@cache
def with_covariates():
    def described(recording):
        number = [each.subject for each in rated_study()].index(recording.subject)
        return replace(recording, details={"sex": [*"fmfmfmf", ""][number], "age": str(number % 2)})

    return changed(rated_study(), described)


@pytest.mark.draws
def test_a_runs_tables_agree_with_its_predictions(tmp_path):
    loso(with_covariates(), replace(LOGISTIC, by="sex,age"), out=tmp_path)
    predictions = pd.read_csv(tmp_path / "predictions.csv").fillna({"sex": "(none)"})
    scores = predictions.groupby(["sex", "subject"]).apply(
        lambda own: balanced_accuracy_score(own.label, own.predicted)
    )
    found = pd.read_csv(tmp_path / "tables/by-covariate.csv").set_index(["by", "value"]).loc["sex"]
    assert found.subjects.to_dict() == {"f": 4, "m": 3, "(none)": 1}
    np.testing.assert_allclose(found.balanced_accuracy, scores.groupby("sex").mean()[found.index])
    interval = stats.bootstrap([scores["f"]], np.mean, method="percentile", random_state=0)
    own = found.loc["f", ["balanced_accuracy_low", "balanced_accuracy_high"]]
    np.testing.assert_allclose(own.astype(float), interval.confidence_interval, atol=0.02)
    assert np.isnan(found.balanced_accuracy_low["(none)"])

    labels = pd.read_csv(tmp_path / "tables/by-condition.csv").set_index("value")
    stress = predictions[predictions.label == "stress"]
    recall = (stress.predicted == "stress").groupby(stress.subject).mean().mean()
    results = json.loads((tmp_path / "results.json").read_text())
    assert set(labels.index) == {"baseline", "stress", "amusement"}
    assert labels.accuracy["stress"] == pytest.approx(recall)
    assert results["metrics"]["sensitivity"]["mean"] == pytest.approx(recall)
    assert results["tails"]["balanced_accuracy"]["worst"] == pytest.approx(scores.min())
    assert pd.read_csv(tmp_path / "tables/transitions.csv").slices.sum() == len(predictions)

    tests = pd.read_csv(tmp_path / "tables/tests.csv").set_index(["metric", "control"])
    majority = tests.loc["Balanced accuracy", "Majority class"]
    assert majority.p == pytest.approx(stats.wilcoxon(scores - 0.5).pvalue)
    assert majority.gain == pytest.approx(scores.mean() - 0.5)

    page = (tmp_path / "report.html").read_text()
    figures, tables = ({*(tmp_path / name).iterdir()} for name in ("figures", "tables"))
    assert page.count("<img") == len(figures) > 6
    assert 2 * page.count('id="table-') == len(tables)
    assert all(each.with_suffix(".tex") in tables for each in tables)


def test_a_users_own_or_edited_file_is_set_aside_and_a_stale_one_removed(tmp_path):
    (tmp_path / "references.bib").write_text("mine")
    with pytest.warns(InputWarning, match="references.bib"):
        loso(with_covariates(), replace(LOGISTIC, by="sex"), out=tmp_path)
    (tmp_path / "methods.tex").write_text("edited")
    with pytest.warns(InputWarning, match="methods.tex"):
        loso(with_covariates(), LOGISTIC, out=tmp_path)
    kept = {str(p.relative_to(tmp_path)): p.read_text() for p in tmp_path.glob("earlier-*/*")}
    assert kept == {"earlier-1/references.bib": "mine", "earlier-2/methods.tex": "edited"}
    assert not [*tmp_path.glob("tables/by-covariate*")]


def test_an_episode_that_is_left_out_is_not_timed():
    def in_two(recording):
        stress = next(each for each in recording.stretches if each.label == "stress")
        middle_s = (stress.start_s + stress.end_s) / 2
        first = replace(stress, end_s=middle_s - 6, condition="first")
        others = [each for each in recording.stretches if each is not stress]
        return replace(recording, stretches=[*others, first, replace(stress, start_s=middle_s)])

    study = changed(small_study(), in_two)
    runs = [loso(study, replace(LOGISTIC, ignore=names)) for names in ((), "first")]
    assert [each.onset.episodes for each in runs] == [10, 5]


def test_an_unknown_column_is_refused_with_those_that_there_are():
    with pytest.raises(InputError, match="Did you mean sex"):
        loso(with_covariates(), replace(LOGISTIC, by="sexx"))


@given(st.lists(st.tuples(st.sampled_from(["", "a", "b"]), st.integers(1, 8), st.booleans())))
def test_a_look_back_crosses_a_change_if_any_of_its_slices_has_another_label(stretches):
    names, lengths, starts = zip(("a", 1, False), *stretches, strict=True)
    label, recording = np.repeat(names, lengths), np.repeat(np.cumsum(starts), lengths)
    seen = (range(max(n - 4, 0), n) for n in range(len(label)))
    expected = [
        any(label[m] != label[n] and recording[m] == recording[n] for m in earlier)
        for n, earlier in enumerate(seen)
    ]
    assert crosses_a_change(label, recording, 30).tolist() == expected


def test_the_curves_fall_and_hold_the_validation_loss_that_was_kept():
    run = small_run()
    curves = run.curves[run.curves.fold == 0].set_index(["part", "step"]).loss
    assert curves["validation"].index.tolist() == [20, 40, 60]
    assert curves["validation"].min() == pytest.approx(run.subjects.validation_loss.iloc[0], 1e-4)
    assert curves["training"].index.tolist() == [*range(2, 61, 2)]
    assert curves["training"].iloc[-5:].mean() < curves["training"].iloc[:5].mean()


def test_embeddings_are_those_of_the_subjects_own_fold():
    settings = replace(SMALL, embeddings=True)
    problem, runner, job = problem_of(small_study(), settings), Runner(), resolve(settings)
    outcomes = [*runner(problem.table, [*trials_in(problem, settings)][1:2])]
    found = embeddings_table(problem, [job], outcomes, runner.devices)
    own, table = problem.table.subject == 1, problem.table
    given = (table.model_values()[own], table.present[own])
    output = nn.stream(job.model.network(table.sensors, 2), outcomes[0].variables, None, *given)[1]
    expected = output.embeddings.reshape(own.sum(), -1)[problem.index.scored[own].to_numpy()]
    np.testing.assert_allclose(found.filter(like="wrist_"), expected, atol=1e-4)
    assert set(found.subject) == {table.subjects[1]}
