import re
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxstress.data.recording import Signal
from jaxstress.errors import InputError
from jaxstress.features import stream
from jaxstress.features.extract import extract
from jaxstress.features.kinds import KINDS
from jaxstress.features.sets import Streamed
from tests.features.signals import beat_times_s, conductance, pulse_wave, recording

RANDOM = np.random.default_rng(0)
WRIST = recording(
    bvp=Signal("bvp", pulse_wave(beat_times_s(250, swing_s=0.04), 250, 100), 100),
    eda=Signal("eda", conductance(np.arange(5, 240, 17), RANDOM.uniform(0.1, 1, 14), 250), 4),
    temp=Signal("temp", RANDOM.normal(33, 0.1, 250), 1),
    acc=Signal("acc", RANDOM.normal(0.5, 0.1, (250 * 32, 3)), 32),
)


def changed(change):
    signals = WRIST.signals.items()
    return recording(**{name: replace(each, values=change(each)) for name, each in signals})


@given(duration_s=st.integers(6, 249))
def test_cutting_a_recording_short_changes_no_earlier_row(duration_s):
    whole = extract(WRIST)
    for name, cut in extract(
        changed(lambda each: each.values[: duration_s * each.rate_hz])
    ).items():
        np.testing.assert_array_equal(cut.values, whole[name].values[: duration_s // 6])
        for event, times_s in cut.events.items():
            np.testing.assert_array_equal(times_s, whole[name].events[event][: len(times_s)])


@given(seed=st.integers(0, 1000), fault=st.sampled_from([np.nan, np.inf, -1e30, 1e11, 0.0, 20.0]))
def test_faulty_stretches_give_missing_features_and_no_lasting_harm(seed, fault):
    random = np.random.default_rng(seed)

    def damage(each):
        values = each.values.copy()
        for start_s, length_s in random.uniform(0, [90, 15], (3, 2)):
            values[int(start_s * each.rate_hz) :][: int(length_s * each.rate_hz)] = fault
        return values

    clean = extract(WRIST)
    for name, sensor in extract(changed(damage)).items():
        assert not np.isinf(sensor.values).any()
        assert np.isnan(sensor.values[~sensor.present]).all()
        np.testing.assert_allclose(sensor.values[-1], clean[name].values[-1], rtol=1e-3, atol=1e-3)


def test_a_new_length_or_look_back_compiles_nothing(caplog):
    extract(WRIST)
    with jax.log_compiles():
        extract(changed(lambda each: np.tile(each.values, (3, 1))), Streamed(look_back=42))
        assert "Compiling" not in caplog.text
        jax.jit(lambda x: x + 1)(1)
        assert "Compiling" in caplog.text


def test_stepping_slice_by_slice_equals_extract():
    kind, expected = KINDS["eda"], extract(WRIST)["eda"].values
    state, step = stream.init(kind, 60), jax.jit(partial(stream.step, kind))
    places = list(stream.place_features(kind, 60).values())
    for row, samples in zip(
        expected, WRIST.signals["eda"].values[:984].reshape(-1, 24, 1), strict=True
    ):
        state, (table, *_) = step(state, samples)
        live = np.where(table.valid, table.value, np.nan)[places]
        np.testing.assert_allclose(live, row, rtol=1e-4, atol=1e-5)


@pytest.mark.parametrize("name", KINDS)
def test_the_step_keeps_its_types_if_float64_is_on_and_asks_for_exact_products(name):
    kind = KINDS[name]
    with jax.enable_x64():
        state = stream.init(kind, 60)
        silence = np.zeros(kind.slice_shape)
        lowered = jax.jit(partial(stream.step, kind)).lower(state, silence)
    before, after = jax.tree.leaves(state), jax.tree.leaves(lowered.out_info[0])
    assert [leaf.dtype for leaf in after] == [leaf.dtype for leaf in before]
    program = lowered.as_text()
    assert "stablehlo.sort" not in program
    products = re.findall(r"stablehlo\.(?:dot_general|convolution).*", program)
    assert products or name == "ibi"
    assert all("HIGHEST" in product for product in products)


def test_threads_get_the_same_features():
    expected = extract(WRIST)["bvp"].values
    with ThreadPoolExecutor(3) as pool:
        for sensors in pool.map(extract, [WRIST] * 3):
            np.testing.assert_array_equal(sensors["bvp"].values, expected)


@pytest.mark.parametrize("look_back_s", [6, 30])
def test_a_shorter_look_back_caps_every_feature(look_back_s):
    full, capped = extract(WRIST), extract(WRIST, Streamed(look_back=look_back_s))
    for name, sensor in capped.items():
        assert max(feature.look_back_s for feature in sensor.features) == look_back_s
        for feature in set(sensor.features) & set(full[name].features):
            expected = full[name].values[:, full[name].features.index(feature)]
            np.testing.assert_array_equal(
                sensor.values[:, sensor.features.index(feature)], expected
            )


def test_sensors_that_start_late_or_end_early_share_the_slices():
    sensors = extract(
        recording(
            early=Signal("temp", np.full(48, 33.0), 4),
            late=Signal("eda", np.full(90, 1.0), 4, start_s=11.0),
        )
    )
    assert sensors["early"].present.tolist() == [True, True, False, False, False]
    assert sensors["late"].present.tolist() == [False, False, True, True, True]


@pytest.mark.parametrize(
    ("bad", "message"),
    [
        (Signal("smell", np.ones(100), 4), "unknown kind 'smell'"),
        (Signal("acc", np.ones(400), 32), r"\(samples, 3\)"),
        (Signal("bvp", np.full(100, 70.0), 1), "at least 16 Hz.*heart rate"),
        (Signal("eda", np.ones(23), 4), "less than one slice"),
        (Signal("eda", np.ones(100), 4, start_s=1.7e9), "limit is 14"),
    ],
)
def test_unusable_signals_are_refused(bad, message):
    with pytest.raises(InputError, match=f"Recording test of S1.*{message}"):
        extract(recording(sensor=bad))


@pytest.mark.parametrize("look_back_s", [0, 10, 66, np.nan])
def test_impossible_look_backs_are_refused(look_back_s):
    with pytest.raises(InputError, match="multiple of 6 s"):
        extract(WRIST, Streamed(look_back=look_back_s))
