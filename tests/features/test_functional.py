import os
import subprocess
import sys
from functools import partial
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxstress import InputError, Settings, Signal, extract_features, features, nn
from jaxstress.features.extract import extract
from jaxstress.features.kinds import KINDS
from tests.features.signals import recording
from tests.features.test_gaps import blanked, lively

ROOT = Path(__file__).parents[2]
scan = jax.jit(partial(jax.lax.scan, features.step))


def assert_scan_equals_extract(names, look_back_s=60, copies=3):
    signals = {name: blanked(lively(name), 9, 100, 20) for name in names}
    state = features.init({name: name for name in names}, look_back_s)
    slices = {name: features.cut(each)[:16] for name, each in signals.items()}
    batch = jax.tree.map(lambda each: np.stack([each] * copies), slices)
    _, (values, present) = jax.jit(jax.vmap(scan, (None, 0)))(state, batch)
    table = extract_features(recording(**signals), Settings(look_back=look_back_s))
    expected = table[state.columns].to_numpy()
    assert sorted(state.columns) == sorted(list(table)[4:])
    size = np.fmax(np.abs(np.nan_to_num(expected)).max(0), 1e-3)
    np.testing.assert_allclose(values[-1] / size, expected[:16] / size, atol=2e-3)
    sensors = extract(recording(**signals), names=sorted(names)).values()
    np.testing.assert_array_equal(present[-1].T, [each.present[:16] for each in sensors])
    assert not present.all()


def run_optimised(code):
    """In a process without the tests' flags, which turn XLA's optimisation off."""
    environment = {**os.environ, "XLA_FLAGS": "", "JAXSTRESS_CACHE": "off"}
    done = subprocess.run([sys.executable, "-c", code], env=environment, cwd=ROOT, check=False)
    return done.returncode


def test_a_scan_equals_extract_features_at_a_shorter_look_back():
    assert_scan_equals_extract(["temp", "eda"], look_back_s=30)


def test_the_wrists_kinds_are_right_under_a_plain_jit_and_vmap():
    code = "t.assert_scan_equals_extract(['acc', 'bvp', 'eda', 'temp'], copies=16)"
    assert run_optimised(f"import tests.features.test_functional as t; {code}") == 0


@pytest.mark.parametrize("kind", KINDS)
def test_gradients_are_finite_with_gaps_and_flat_stretches(kind):
    state, slices = features.init({kind: kind}), features.cut(lively(kind))[:7]
    slices[0], slices[3, :5], slices[5] = slices[0, 0], np.nan, np.nan

    def loss(slices):
        inputs = features.to_model_inputs(scan(state, {kind: slices})[1].values, state.sensors)
        return jnp.where(jnp.isnan(inputs), 0, inputs).sum()

    gradient = jax.jit(jax.grad(loss))(slices)
    assert np.isfinite(gradient).all()
    assert gradient.any()
    assert not gradient[5].any()


def test_a_forward_derivative_is_that_of_the_mean():
    state, slices = features.init({"skin": "temp"}), {"skin": features.cut(lively("temp"))[:4]}
    warmer = jax.tree.map(np.ones_like, slices)
    _, change = jax.jvp(lambda each: scan(state, each)[1].values[-1], [slices], [warmer])
    expected = [name.split(".")[1].startswith(("mean", "min", "max")) for name in state.columns]
    np.testing.assert_allclose(change, expected, atol=1e-3)


def test_the_features_fit_bcsa():
    state = features.init({"skin": "temp"})
    _, (values, present) = scan(state, {"skin": features.cut(lively("temp"))[:4]})
    inputs = features.to_model_inputs(values, state.sensors)
    on_host = features.to_model_inputs(np.asarray(values), state.sensors)
    assert isinstance(on_host, np.ndarray)
    np.testing.assert_allclose(inputs, on_host, rtol=1e-5)
    network = nn.BCSA(classes=2, widths=state.widths)
    init = partial(network.init_with_output, jax.random.key(0))
    assert jax.eval_shape(init, inputs[None], present[None])[0].logits.shape == (1, 4, 2)


def test_cut_resamples_screens_and_pads():
    values = np.full(16 * 13, 2.0)
    values[100] = 1e6
    slices = features.cut(Signal("eda", values, 16), duration_s=24)
    assert slices.shape == (4, 24, 1)
    assert np.nanmax(slices) == pytest.approx(2)
    assert np.isnan(slices[1]).any()
    assert np.isnan(slices[3]).all()


def test_mistakes_are_named():
    state = features.init({"skin": "temp"})
    for slices in ({"skin": np.ones((25, 1))}, {"skin": np.ones(24)}, {"eda": np.ones((24, 1))}):
        with pytest.raises(AssertionError, match="Chex"):
            features.step(state, slices)
    with pytest.raises(AssertionError, match=r"\(..., 7\)"):
        features.to_model_inputs(np.ones((3, 1)), state.sensors)
    with pytest.raises(InputError, match="Did you mean temp"):
        features.init({"skin": "temps"})
    with pytest.raises(InputError, match="at least one sensor"):
        features.init({})
    with pytest.raises(InputError, match="at least 16 Hz"):
        features.cut(Signal("bvp", np.ones(100), 1))
