"""States on signals whose truth is known: generated ones, and real recordings."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxstress import InputError, Settings, Signal, Study, read_study, simulate
from jaxstress.features.sets import Streamed
from jaxstress.features.states import NAMES, Thresholds
from jaxstress.pipeline.featurise import build_table
from tests.features.signals import times_s

pytestmark = pytest.mark.filterwarnings("ignore::jaxstress.InputWarning")

(PERSON,) = simulate(subjects=1, minutes=6, seed=2)
NOISE = np.random.default_rng(0).normal(size=(64 * 360, 1))
# Minutes at which each band is put on and taken off, model-labelled from plots of its signals.
WORN = {
    "S1-midterm1": (53, 57, 165, 166),
    "S10-midterm1": (53, 57, 164, 165),
    "S4-midterm1": (44, 46, 164, 165),
    "S6-midterm1": (55, 58, 163, 164),
    "S8-midterm1": (56, 57, 163, 164),
    "S8-midterm2": (36, 38, 141, 143),
}


def judged(study, *thresholds):
    return build_table(study, Streamed(), (), Thresholds.of(thresholds))


def from_3_minutes(*kept, **changes):
    """The person's table, with some kinds' values changed from the slice 30 on."""
    signals = {n: s for n, s in PERSON.signals.items() if not kept or s.kind in kept}
    for kind, change in changes.items():
        old = signals[f"wrist_{kind}"]
        late = times_s(360, old.rate_hz)[:, None] >= 180
        signals[f"wrist_{kind}"] = replace(
            old, values=np.where(late, change(old.values), old.values)
        )
    return Study.of([replace(PERSON, signals=signals)])


def states(table, start=33):
    return set(NAMES[table.state[start:]])


def test_a_worn_band_is_ok_throughout_and_nothing_is_masked():
    table = judged(from_3_minutes())
    assert states(table, 0) == {"ok"} and table.present.all()


@pytest.mark.parametrize("level_us", [0, 0.025])
def test_a_band_is_off_within_a_minute_though_it_stays_warm_and_moves(level_us):
    off = from_3_minutes(eda=lambda x: level_us + 0 * x, bvp=lambda _: NOISE)
    table = judged(off)
    assert states(table, 40) == {"not-worn"} and set(NAMES[table.state[:30]]) == {"ok"}
    assert table.present[40:].any(1).all()  # so that there still are probabilities
    assert states(judged(off, "not_worn=inf")) == {"ok"}


def test_dry_skin_with_a_pulse_is_worn():
    table = judged(from_3_minutes(eda=lambda x: 0 * x))
    assert states(table) == {"ok"} and set(NAMES[table.reasons[33:, 2]]) == {"poor-signal"}


@pytest.mark.parametrize(
    ("kind", "change", "state"),
    [
        ("bvp", lambda _: NOISE, "poor-signal"),
        ("eda", lambda x: 0 * x, "not-worn"),
        ("eda", lambda x: np.nan * x, "poor-signal"),
        ("eda", lambda x: 1000 * x, "unfamiliar"),
        ("temp", lambda x: 32 + 1.8 * x, "unfamiliar"),
    ],
)
def test_an_unusable_sensor_is_masked_and_alone_gives_no_ok(kind, change, state):
    table = judged(from_3_minutes(**{kind: change}))
    own = [each.kind for each in table.sensors].index(kind)
    assert states(table) == {"ok"} and not table.present[33:, own].any()
    # Movement alone is no answer either.
    assert states(judged(from_3_minutes(kind, "acc", **{kind: change})), 36) == {state}


def test_acceleration_in_another_unit_is_unfamiliar_to_any_model():
    table = judged(from_3_minutes(acc=lambda x: 9.81 * x))
    assert set(NAMES[table.reasons[31:, 0]]) == {"unfamiliar"} and states(table) == {"ok"}


def test_a_steady_pace_is_exercise_and_wider_gestures_are_not():
    pedalling = 0.1 * np.sin(2 * np.pi * 1.3 * times_s(360, 32))[:, None]
    gestures = 0.4 * NOISE.reshape(-1, 2)[:, [0, 1, 1]]
    assert states(judged(from_3_minutes(acc=lambda x: x + 3 * pedalling)), 45) == {"active"}
    assert states(judged(from_3_minutes(acc=lambda x: x + gestures))) == {"ok"}


@given(st.integers(1, 59))
def test_no_state_depends_on_later_samples(slices):
    (whole,) = from_3_minutes("eda", "temp", eda=lambda x: 0 * x, temp=lambda x: x - 9)
    signals = {n: replace(s, values=s.values[: 24 * slices]) for n, s in whole.signals.items()}
    cut, full = (judged(Study.of([each])) for each in (replace(whole, signals=signals), whole))
    np.testing.assert_array_equal(cut.reasons, full.reasons[:slices])


@pytest.mark.parametrize("text", ["skin=30", "skin_c=warm", "dry_us=0", "skin_c=nan", "skin_c"])
def test_a_bad_threshold_is_refused(text):
    with pytest.raises(InputError, match="threshold"):
        Settings(thresholds=text)


def test_students_bands_are_off_and_on_when_their_signals_say_so(real_data):
    for name, (first, on, last, off) in WORN.items():
        table = judged(read_study(real_data / f"exam-stress/{name}.zip"))
        minute, is_ok = table.start_s / 60, NAMES[table.state] == "ok"
        assert is_ok[(minute < first) | (minute > off)].mean() < 0.02
        assert is_ok[(on < minute) & (minute < last)].mean() > 0.9


def test_real_stress_stays_ok_and_cycling_does_not(real_data):
    wesad, cycling = (
        judged(read_study(real_data / each)) for each in ("WESAD", "Hongn/exercise.csv")
    )
    assert (NAMES[wesad.state[wesad.label == "stress"]] == "ok").mean() > 0.95
    assert (NAMES[cycling.state[cycling.label != ""]] == "active").mean() > 0.85


def test_a_lead_without_a_heartbeat_is_not_worn():
    lead = replace(PERSON, signals={"ecg": Signal("ecg", NOISE, 256)}, stretches=())
    assert states(judged(Study.of([lead])), 3) == {"not-worn"}
