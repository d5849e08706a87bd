import numpy as np
import pytest

from jaxstress.data.recording import Recording, Signal, Stretch, Study, split_stretches
from jaxstress.errors import InputError

SIGNALS = {"eda": Signal("eda", np.arange(40), 4.0, start_s=2.0)}


def test_a_flat_array_becomes_one_channel_of_floats():
    signal = SIGNALS["eda"]
    assert (signal.values.shape, signal.values.dtype, signal.end_s) == ((40, 1), float, 12)


def test_a_study_of_a_generator_can_be_read_twice():
    study = Study.of((Recording(name, name, SIGNALS) for name in "ab"), name="mine")
    assert (study.name, len(study)) == ("mine", 2)
    assert [recording.subject for recording in [*study, *study]] == ["a", "b", "a", "b"]


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Signal("eda", np.zeros(4), 0), "positive rate"),
        (lambda: Signal("eda", np.array(["a"]), 4), "Give numbers"),
        (lambda: Stretch(5, 5, "rest"), "must end after"),
        (lambda: Recording("a", "a", {}), "no signals"),
        (lambda: Recording("a", "a", SIGNALS, [Stretch(4, 9, "x"), Stretch(0, 5, "y")]), "overlap"),
    ],
)
def test_impossible_values_are_refused(build, message):
    with pytest.raises(InputError, match=message):
        build()


def test_runs_of_named_codes_that_last_become_stretches():
    codes, times_s = np.array([1, 1, 0, 2, 1, 2]), np.array([0.0, 1, 2, 3, 4, 4, 6])
    expected = [Stretch(0, 2, "a"), Stretch(3, 4, "b"), Stretch(4, 6, "b")]
    assert split_stretches(codes, times_s, {1: "a", 2: "b"}) == expected
    assert split_stretches(codes[:0], times_s[:0], {1: "a"}) == []
