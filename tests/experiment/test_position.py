"""Sequences' lengths, and the score by position in the stream, on outcomes made by hand."""

from dataclasses import replace

import numpy as np

from jaxstress.caches import Evict, Score
from jaxstress.experiment.breakdown import by_position
from jaxstress.nn import BCSA
from jaxstress.settings.resolve import model_of
from jaxstress.training.batches import Lengths, cut_segments, find_positions
from jaxstress.training.learner import Outcome
from tests.workflows.builders import SMALL, problem_of, small_study


def test_the_length_of_sequences_suits_the_reach_unless_it_is_given():
    bounded, unbounded = (BCSA(2, (1,) * 4, each) for each in (Score(), Evict()))
    assert [Lengths.of(each).slices for each in (bounded, unbounded)] == [12, 64]
    assert Lengths.of(bounded, 100) == (0, 16, 84, 0, False)
    assert Lengths.of(unbounded, 100) == (0, 50, 50, 0, False)


def test_segments_are_cut_at_the_trained_length():
    assert find_positions(cut_segments(np.repeat([3, 7], [5, 3]), 2)).tolist() == [
        0,
        1,
        0,
        1,
        0,
        0,
        1,
        0,
    ]


def test_a_model_that_fails_past_its_trained_length_shows_it():
    settings = replace(SMALL, cache="evict", sequence_length=20)
    problem = problem_of(small_study(), settings)
    tested = np.flatnonzero(problem.table.recording == 0)
    right = np.eye(2, dtype="f")[problem.targets.values[tested].clip(0)]
    failing = np.where(tested[:, None] < 40, right, 1 - right)
    outcome = Outcome(0, tested, 0 * tested, np.ones(2, bool), failing, restarted=right)
    spans = by_position(problem, model_of(settings), [outcome]).spans
    assert all(each.accuracy == (each.end <= 40) for each in spans) and spans[-1].end > 40
    assert {each.restarted_accuracy for each in spans} == {1}
    assert sum(each.slices for each in spans) == (problem.targets.values[tested] >= 0).sum()

    unmeasured = by_position(problem, model_of(settings), [replace(outcome, restarted=None)])
    assert {each.restarted_accuracy for each in unmeasured.spans} == {None}
