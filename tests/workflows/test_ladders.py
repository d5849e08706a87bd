"""The ladders from each paper's protocol to plain LOSO, and the switches that only they need."""

from dataclasses import asdict, replace
from itertools import pairwise
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.stats import zscore
from sklearn.metrics import f1_score

from jaxstress import InputError, Settings, extract_features, loso
from jaxstress.evaluation.paper import Z_LEVEL_US, PaperProtocol
from jaxstress.experiment.case import check_settings
from jaxstress.experiment.folds import run_trials
from jaxstress.settings.resolve import resolve
from jaxstress.settings.sweep_file import read_experiment
from jaxstress.training.learner import Outcome
from jaxstress.training.runner import Runner
from tests.workflows.builders import LOGISTIC, problem_of, small_study, trials_in

EXPERIMENTS = Path(__file__).parents[2] / "experiments"
# Settings and switches that make one change between them.
TOGETHER = [
    {"stop-on-test", "stop_on", "patience"},
    {"choose-on-test", "attx_type"},
    {"recipe", "fine_tune_learning_rate"},
    {"features", "look_back"},
    {"focal_gamma", "class_balance"},
    {"dropout", "attention_dropout"},
    {"split", "validation_share"},
    {"steps", "learning_rate", "weight_decay", "stop_on", "patience"},
    {
        "steps",
        "learning_rate",
        "momentum",
        "weight_decay",
        "sensor_dropout",
        "input_noise",
        "offset_noise",
    },
    {"weight_decay", "sensor_dropout", "input_noise", "class_balance"},
]
GRID = Settings(model="late-fusion", sensors=("eda", "temp"), paper_protocol="choose-on-test")
ATTX = Settings(model="attx", sensors=("bvp", "eda"), raw_rate=16)


@pytest.mark.parametrize("model", ["bcsa", "fusion-net", "attx", "late-fusion"])
def test_a_ladder_goes_from_its_paper_to_the_defaults_a_change_at_a_time(model):
    rungs = [each.settings for each in read_experiment(EXPERIMENTS / f"ladder-{model}.toml").cases]
    assert rungs[0].paper_protocol
    assert rungs[-1] == Settings(model=model, sensors=rungs[0].sensors, explain=False)
    for upper, lower in pairwise(rungs):
        resolve(upper)
        assert set(lower.paper_protocol) <= set(upper.paper_protocol)
        changed = {name for name, value in asdict(upper).items() if value != getattr(lower, name)}
        changed = changed - {"paper_protocol"} | {*upper.paper_protocol} - {*lower.paper_protocol}
        assert len(changed) == 1 or changed in TOGETHER


def test_powells_features_are_the_pulses_over_30_s_and_the_others_over_6_s():
    def features(**chosen):
        return extract_features(next(iter(small_study())), Settings(**chosen))

    expected = features(sensors="bvp", look_back=30).join(
        features(sensors="eda", look_back=6).filter(like="wrist_eda")
    )
    found = features(sensors=("bvp", "eda"), features="powell")
    pd.testing.assert_frame_equal(found, expected, check_like=True)


@pytest.mark.parametrize("window", [30, 60])
def test_within_label_keeps_exactly_the_windows_that_lie_in_one_stretch(window):
    settings = replace(LOGISTIC, look_back=window, paper_protocol="within-label")
    table = problem_of(small_study(), settings).table
    for number, recording in enumerate(small_study()):
        ends_s = table.start_s[table.recording == number] + 6
        inside = [(s.start_s <= ends_s - window) & (ends_s <= s.end_s) for s in recording.stretches]
        np.testing.assert_array_equal(
            table.label[table.recording == number] != "", np.any(inside, 0)
        )


def test_task_z_scores_are_of_each_whole_stretch_of_eda_alone():
    protocol = PaperProtocol.of(["within-label", "task-z-scores"], 60)
    before, after = (next(iter(s)) for s in (small_study(), protocol.rewrite(small_study())))
    for each in before.stretches:
        own = slice(round(4 * each.start_s), round(4 * each.end_s))
        given, found = (r.signals["wrist_eda"].values[own] for r in (before, after))
        np.testing.assert_allclose(found - Z_LEVEL_US, zscore(given, nan_policy="omit"), atol=1e-3)
    np.testing.assert_array_equal(*(r.signals["wrist_temp"].values for r in (before, after)))


def test_signal_z_scores_give_each_persons_signal_one_mean_and_sd():
    table = problem_of(small_study(), replace(ATTX, paper_protocol="signal-z-scores")).table
    own = (table.subject == 1) & table.present.all(1)
    (wave, tonic, phasic), given = (
        np.split(each[own], 3, axis=1) for each in (table.model_values(), table.values)
    )
    np.testing.assert_allclose(wave, zscore(given[0], None), atol=0.05)
    np.testing.assert_allclose(tonic + phasic, zscore(given[1] + given[2], None), atol=0.05)
    assert given[0].std() > 5  # in the device's unit


def test_slices_of_the_training_subjects_validate_in_each_class_alike():
    settings = replace(LOGISTIC, split="subject-slices")
    problem = problem_of(small_study(), settings)
    trial, subject = next(trials_in(problem, settings)), problem.table.subject
    assert set(subject[trial.validate]) == set(subject[trial.train]) == {1, 2, 3, 4}
    assert set(subject[trial.test]) == {0}
    for target in (0, 1):
        assert trial.validate[trial.targets == target].mean() == pytest.approx(0.25, abs=0.02)


def noisy(problem, trial, sd, seed):
    """Estimates that follow the truth, less closely the greater the `sd`."""
    truth = problem.targets.values[trial.test]
    noise = np.random.default_rng([seed, trial.fold]).normal(0, sd, len(truth))
    stress = 1 / (1 + np.exp(1 - 2 * truth + noise))
    return np.column_stack([1 - stress, stress])


def test_one_grid_of_fusion_weights_has_the_best_test_f1_over_all_folds(monkeypatch):
    problem, sds = problem_of(small_study(), GRID), {"eda": 1, "temp": 2}

    def scripted(self, table, trials):
        sd = sds[table.sensors[0].kind]
        return (Outcome.of(table, each, noisy(problem, each, sd, sd)) for each in trials)

    def f1(weight):
        scores = []
        for trial in trials_in(problem, GRID):
            truth, worn = problem.targets.values[trial.test], problem.table.present[trial.test]
            eda, temp = (noisy(problem, trial, sd, sd) for sd in sds.values())
            fused = weight * worn[:, :1] * eda + (1 - weight) * worn[:, 1:] * temp
            scores.append(f1_score(truth[truth >= 0], fused.argmax(1)[truth >= 0], average="macro"))
        return np.mean(scores)

    monkeypatch.setattr(Runner, "__call__", scripted)
    run, best = loso(small_study(), GRID), max(np.arange(1, 20) / 20, key=f1)
    assert set(run.subjects["chosen_fusion_weights"]) == {
        f"wrist_eda={best},wrist_temp={1 - best:g}"
    }
    assert run.metrics["macro_f1"].mean == pytest.approx(f1(best))
    assert run.protocol.startswith("paper")


def test_attx_takes_one_type_and_one_set_of_stages_by_test_accuracy():
    settings = replace(ATTX, attx_type="search", paper_protocol="choose-on-test")
    problem, best = problem_of(small_study(), settings), ("wrist_bvp", "1,3")

    def scripted(table, trials):
        for each in trials:
            assert not (each.test & (each.train | each.validate)).any()
            sd = 2 * (each.model.attx_type != best[0]) + (each.model.attx_stages != best[1])
            yield Outcome.of(table, each, noisy(problem, each, sd, 0))

    outcomes = list(run_trials(problem.table, trials_in(problem, settings), scripted))
    assert [tuple(each.chosen.values()) for each in outcomes] == [best] * 5


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        (replace(LOGISTIC, paper_protocol="choose-on-test"), "nothing for choose-on-test"),
        (replace(LOGISTIC, paper_protocol="signal-z-scores"), "needs the raw features"),
        (replace(ATTX, paper_protocol="choose-on-test"), "Add --attx-type search"),
        (replace(GRID, dann=1), "keeps no network"),
        (Settings(model="late-fusion", fusion_weights="eda=much"), "from 0 to 1"),
        (Settings(model="late-fusion", fusion_weights="eda=nan"), "from 0 to 1"),
    ],
)
def test_a_switch_that_would_do_nothing_is_refused(settings, message):
    with pytest.raises(InputError, match=message):
        check_settings(settings)


def test_fusion_weights_must_name_the_studys_sensors():
    with pytest.raises(InputError, match="each of wrist_eda, wrist_temp"):
        loso(small_study(), replace(GRID, paper_protocol=(), fusion_weights="wrist_eda=1"))
