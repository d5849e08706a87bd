"""Exclusion rules: what they leave out, and that a run obeys them."""

from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pytest

from jaxstress import InputError, InputWarning, loso
from jaxstress.data.recording import Exclusion
from jaxstress.evaluation.objectives import UNSCORED
from jaxstress.experiment.problem import prepare
from jaxstress.report.methods import exclusions_table
from jaxstress.settings.resolve import preparation_of
from tests.workflows.builders import LOGISTIC, RIDGE, changed, problem_of, rated_study, small_study

pytestmark = pytest.mark.filterwarnings("ignore::jaxstress.InputWarning")


def without_temperature(recording, share=0.5):
    """That share of the stress has a gap in one sensor."""
    (stress,) = (each for each in recording.stretches if each.label == "stress")
    signal = recording.signals["wrist_temp"]
    values, first = signal.values.copy(), round(4 * stress.start_s)
    values[first : first + round(4 * share * (stress.end_s - stress.start_s))] = np.nan
    signals = {**recording.signals, "wrist_temp": replace(signal, values=values)}
    return replace(recording, signals=signals)


@cache
def damaged():
    return changed(small_study(), without_temperature, ["sim2"])


def scored(problem):
    index = problem.table.index()[(problem.targets.values != UNSCORED) & ~problem.table.extra]
    return {*zip(index.subject, index.label, strict=True)}


@pytest.mark.parametrize(
    ("rule", "lost"),
    [
        ("usable=0.8", {"stress"}),
        ("worn=0.8", {"stress"}),
        ("temp.usable=0.8", {"stress"}),
        ("eda.usable=0.8", set()),
        ("usable=0.4", set()),
        ("person.usable=0.8", set()),
        ("person.wrist_temp.usable=0.9", {"baseline", "stress", "amusement"}),
    ],
)
def test_a_rule_leaves_out_its_unit_and_nothing_else(rule, lost):
    problem = problem_of(damaged(), replace(LOGISTIC, exclude=rule))
    everything = scored(problem_of(damaged(), LOGISTIC))
    assert everything - scored(problem) == {("sim2", label) for label in lost}
    assert ("sim2" in problem.table.subjects) == (len(lost) < 3)
    assert len(problem.exclusions) == bool(lost)


def test_a_run_neither_trains_on_nor_scores_what_is_left_out():
    with pytest.warns(InputWarning, match="leave out 1 of 15 pairs .* 0 of 5 people"):
        run = loso(damaged(), replace(LOGISTIC, exclude="usable=0.8"))

    def unlabelled(recording):
        return replace(recording, stretches=[s for s in recording.stretches if s.label != "stress"])

    by_hand = loso(changed(damaged(), unlabelled, ["sim2"]), LOGISTIC)
    pd.testing.assert_frame_equal(run.predictions, by_hand.predictions)
    assert run.controls == by_hand.controls


@pytest.mark.parametrize(
    "other",
    [{"calibration": 30}, {"shift": 3}, {"features": "fusion-net"}, {"only": "wrist_eda.mean"}],
)
def test_other_features_and_the_controls_leave_out_the_same(other):
    settings = replace(LOGISTIC, exclude="usable=0.8")
    plain, problem = (
        problem_of(damaged(), settings),
        problem_of(damaged(), replace(settings, **other)),
    )
    pd.testing.assert_frame_equal(problem.exclusions, plain.exclusions)
    table, is_scored = problem.table, problem.targets.values != UNSCORED
    assert not (is_scored & (table.label == "stress") & (table.subject == 1)).any()
    again = prepare(problem.study, preparation_of(replace(settings, sensors="eda")))
    assert scored(again) == scored(plain)


def test_the_index_of_a_fold_has_no_target_in_what_is_left_out():
    study = changed(rated_study(), without_temperature, ["sim2"])
    problem = problem_of(study, replace(RIDGE, exclude="usable=0.8"))
    table = problem.table
    values = problem.targets.of_fold(table.subject == 0)[table.subject == 1]
    assert {*table.label[table.subject == 1][values != UNSCORED]} == {"baseline", "amusement"}


def test_whoever_lacks_a_sensor_fails_only_a_rule_that_names_it():
    def no_temperature(recording):
        return replace(recording, signals={"wrist_eda": recording.signals["wrist_eda"]})

    study = changed(small_study(), no_temperature, ["sim3"])
    assert problem_of(study, replace(LOGISTIC, exclude="usable=0.8")).exclusions.empty
    named = problem_of(study, replace(LOGISTIC, exclude="temp.usable=0.8"))
    assert "sim3" not in named.table.subjects


def test_the_table_counts_who_was_left_out_and_why():
    study = replace(damaged(), excluded=(Exclusion("sim9", "", "", "fire alarm"),))
    table = exclusions_table(problem_of(study, replace(LOGISTIC, exclude="usable=0.8")).exclusions)
    assert "listed in the study, 1 person; usable=0.8, 1 condition of 1 person." in table.caption
    listed, ruled = table.cells()
    assert listed == ["sim9", "all", "", "fire alarm"]
    assert ruled[:3] == ["sim2", "stress", "usable=0.8"] and "wrist_temp was usable for" in ruled[3]
    assert table.rows["share"][1] == pytest.approx(0.5, abs=0.03)
    assert "Nobody" in exclusions_table(problem_of(damaged(), LOGISTIC).exclusions).caption


@pytest.mark.parametrize(
    ("rule", "message"),
    [
        ("useable=0.8", "Did you mean usable"),
        ("usable=80", "a share from 0 to 1"),
        ("usable=nan", "a share from 0 to 1"),
        ("usable=", "a share from 0 to 1"),
    ],
)
def test_a_wrong_rule_is_refused_before_any_data_is_read(rule, message):
    with pytest.raises(InputError, match=message):
        loso("nowhere", replace(LOGISTIC, exclude=rule))


@pytest.mark.parametrize(
    ("rule", "message"),
    [
        ("ecg.usable=0.5", "No sensor in this data matches 'ecg'"),
        ("beats=0.5", "nothing to judge"),
        ("usable=0.8", "fewer than two classes"),
        ("person.usable=0.9", "leave out all"),
    ],
)
def test_rules_that_do_not_fit_the_study_are_refused(rule, message):
    with pytest.raises(InputError, match=message):
        problem_of(changed(small_study(), without_temperature), replace(LOGISTIC, exclude=rule))
