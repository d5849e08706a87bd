"""Pooled studies, the splits that leave out groups, and fine-tuning."""

import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxstress import (
    InputError,
    InputWarning,
    Settings,
    Study,
    loso,
    pool,
    predict,
    simulate,
    train,
)
from jaxstress.evaluation import KFold, LeaveOneGroupOut
from jaxstress.experiment.checkpoints import Resuming
from jaxstress.lab.measurements import random_variables
from jaxstress.nn import BCSA
from jaxstress.nn.bcsa.transfer import map_weights
from tests.cli.builders import call
from tests.data.builders import write
from tests.workflows.builders import LOGISTIC, SMALL, problem_of, small_study, trials_in
from tests.workflows.builders_saved import P, only, small_model, visitor

pytestmark = pytest.mark.filterwarnings("ignore::jaxstress.InputWarning")


def own_study(name="own", **labels):
    """Its subjects have the names of the simulated ones, and its sensors only their kinds'."""
    labels = {"baseline": "calm", "amusement": "calm", **labels}

    def renamed(each):
        stretches = [replace(s, label=labels.get(s.label, s.label)) for s in each.stretches]
        return replace(only(each, eda="wrist_eda", temp="wrist_temp"), stretches=stretches)

    return Study.of(map(renamed, simulate(subjects=2, minutes=12, seed=9)), name)


def test_sensors_and_classes_are_aligned_and_people_stay_apart():
    both = pool(small_study(), own_study())
    with pytest.warns(InputWarning, match="own: calm is none of the classes"):
        problem_of(both, LOGISTIC)
    run = loso([small_study(), own_study()], replace(LOGISTIC, classes="calm=non-stress"))
    assert run.data.sensors == ("wrist_eda", "wrist_temp") and len(run.subjects) == 7
    counts = pd.crosstab(run.predictions.study, run.predictions.label)
    assert (counts > 0).all(axis=None) and counts.shape == (2, 2)
    assert all(
        name.startswith(f"{study}/") for name, study in run.predictions[["subject", "study"]].values
    )


def test_a_bands_plain_sensors_join_one_site_though_the_other_study_has_two():
    (person,) = simulate(subjects=1, minutes=12)
    both = only(person, "wrist_bvp", "wrist_acc", chest_acc="wrist_acc")
    plain = only(person, bvp="wrist_bvp", acc="wrist_acc")
    _, joined = pool(Study.of([both], "a"), Study.of([plain], "b"), namesakes="different")
    assert set(joined.signals) == {"wrist_bvp", "wrist_acc"}


def test_each_study_and_class_weighs_alike_and_a_left_out_study_shapes_nothing():
    settings = replace(LOGISTIC, classes="calm=non-stress", split="study", class_balance=1)
    third = simulate(subjects=3, minutes=12, seed=4)
    problem = problem_of(pool(small_study(), own_study(), third), settings)
    study, trials = problem.table.study, [*trials_in(problem, settings)]
    assert len(trials) == 3
    for trial in trials:
        (left_out,) = set(study[trial.test])
        assert left_out not in study[trial.train | trial.validate]
        weights = pd.Series(trial.weights(problem.table, trial.train)[trial.train])
        sums = weights.groupby([study[trial.train], trial.targets[trial.train]]).sum()
        np.testing.assert_allclose(sums, trial.train.sum() / len(sums))


@given(st.lists(st.sampled_from("ab"), min_size=4, max_size=20), st.integers(2, 4))
def test_k_fold_tests_everyone_once_and_spreads_each_study(studies, folds):
    index = pd.DataFrame({"study": studies, "subject": range(len(studies))})
    splits = [*KFold(folds=folds).splits(index)]
    assert (sum(each.test * 1 for each in splits) == 1).all()
    assert all((each.train != each.test).all() for each in splits)
    assert np.ptp([(index.study[each.test] == "a").sum() for each in splits]) <= 1


def test_a_columns_value_takes_its_people_out_of_training():
    index = pd.DataFrame({"subject": [*"aabbcc"], "site": [*"xxyyzz"], "day": [1, 2] * 3})
    first, *_ = LeaveOneGroupOut(column="site").splits(index)
    assert (np.flatnonzero(first.test).tolist(), np.flatnonzero(first.train).tolist()) == (
        [0, 1],
        [2, 3, 4, 5],
    )
    first, _ = LeaveOneGroupOut(column="day").splits(index)
    assert first.test.tolist() == (~first.train).tolist() == [True, False] * 3
    with pytest.raises(InputError, match="Did you mean site"):
        next(LeaveOneGroupOut(column="sit").splits(index))


def test_tables_can_be_of_the_same_people_and_the_command_pools(tmp_path):
    def table(seed):
        values = 2 + np.repeat([0, 1], 120) + np.random.default_rng(seed).normal(0, 0.05, 240)
        rows = (f"{n / 4},{each},{'non-' * (n < 120)}stress\n" for n, each in enumerate(values))
        return "time,eda,label\n" + "".join(rows)

    names = ("a/study.csv", "a/more.csv", "b/study.csv")
    for n, (name, who) in enumerate(zip(names, "SsP", strict=True)):
        files = {f"{name[0]}/{n}{s}.csv": table([n, s]) for s in (1, 2)}
        write(tmp_path, files | {name: f"subject,recording\n{who}1,{n}1.csv\n{who}2,{n}2.csv\n"})
    paths, out = [tmp_path / each for each in names], tmp_path / "out"
    command = ("loso", *paths, "--model", "logistic", "--split", "study", "--out", out)
    assert call(*command) != 0 and call(*command, "--namesakes", "same") == 0
    results = json.loads((out / "results.json").read_text())
    assert list(results["subjects"]) == ["a/S1", "a/S2", "b/P1", "b/P2"]
    assert results["protocol"] == "leave-one-study-out"
    with pytest.raises(InputError, match="given twice"):
        pool(paths[0], paths[0])
    plan = write(tmp_path, {"plan.toml": '[settings]\nmodel = "logistic"'}) / "plan.toml"
    assert call("sweep", plan, "--data", *paths[1:], "--out", tmp_path / "swept") == 0


def test_a_stand_in_fills_only_recordings_that_lack_the_sensor():
    first, second = simulate(subjects=2, minutes=12)
    study = Study.of([only(first, "wrist_eda"), only(second, chest_eda="wrist_eda")])
    table = problem_of(study, Settings(stand_ins="wrist_eda=chest_eda")).table
    chest, wrist = np.split(table.values, 2, 1)
    np.testing.assert_array_equal(chest[:120], wrist[:120])
    assert table.present.sum(0).tolist() == [240, 120]


def test_weights_move_with_their_sensors_features_and_classes():
    """The new network has the sensors in another order, one more of each thing, and one less."""
    old, new = BCSA(2, (2, 3, 1), hidden=4), BCSA(3, (3, 2, 3), hidden=4)
    variables, places = random_variables(old), ([1, -1, 0], [4, 2, 3, -1, -1, 0, -1, 1], [1, -1, 0])
    moved = map_weights(old, variables, new, *map(np.array, places))
    blocks = moved["params"]["stacks_0"]["blocks"]["expand"]["kernel"]
    # Rounds meet the next sensor, the one after it, and then the branch itself.
    before = variables["params"]["stacks_0"]["blocks"]["expand"]["kernel"]
    np.testing.assert_array_equal(
        blocks[[1, 0, 2, 2], [0, 2, 0, 2]], before[[1, 0, 2, 2], [1, 0, 1, 0]]
    )
    assert np.isnan(blocks).all((2, 3)).sum() == 5
    kernel = moved["params"]["kernel"]
    np.testing.assert_array_equal(
        kernel[:, [1, 2, 0, 5, 7]], variables["params"]["kernel"][:, [2, 3, 4, 0, 1]]
    )
    assert np.isnan(kernel[:, 3:5]).all() and not kernel[:, 6].any()


def test_fine_tuning_starts_from_the_model_and_keeps_its_shape(tmp_path):
    small_model().with_thresholds({"alarm_on": 0.6}).save(tmp_path / "model")
    person, start = only(visitor(), eda="wrist_eda", temp="wrist_temp"), tmp_path / "model"
    classes = "baseline=non-stress,amusement=non-stress"
    settings = Settings(start_from=start, classes=classes, batch=SMALL.batch, fine_tune_steps=5)
    still, tuned = (train(person, replace(settings, fine_tune_learning_rate=r)) for r in (0, 1e-2))
    before = predict(small_model(), person)[P]
    np.testing.assert_allclose(predict(still, person)[P], before, atol=1e-5)
    assert abs(predict(tuned, person)[P] - before).max(axis=None) > 0.01
    assert (tuned.settings.embed, tuned.thresholds.alarm_on) == (SMALL.embed, 0.6)
    known = small_model().provenance["subjects"]
    assert tuned.seen_among(small_study().name, [*known, "other"]) == tuple(known)
    with pytest.raises(InputError, match="Leave out --embed"):
        train(person, replace(settings, embed=32))


def test_a_run_can_keep_features_ignore_a_label_and_train_on_few():
    settings = replace(LOGISTIC, only="scr_count", ignore="Amusement", train_subjects=2)
    problem = problem_of(small_study(), settings)
    table = problem.table
    assert table.columns == ["wrist_eda.scr_count_30s", "wrist_eda.scr_count_60s"]
    assert set(table.label[problem.targets.values >= 0]) == {"baseline", "stress"}
    assert {len(set(table.subject[each.train])) for each in trials_in(problem, settings)} == {2}


def test_a_shipped_models_name_is_not_taken_for_a_users_code(tmp_path):
    settings = replace(SMALL, start_from="pretrained:wrist")
    problem = problem_of(small_study(), settings)
    trial = next(trials_in(problem, settings))
    assert Resuming(None, tmp_path, "")._key(problem.table, trial).isalnum()
