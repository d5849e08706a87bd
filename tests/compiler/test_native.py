"""`native` on whole networks, and what it refuses."""

import subprocess
from functools import partial

import flax.linen
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxstress import InputError, Settings, native, nn
from jaxstress.caches.builtin import VARIANTS
from jaxstress.features.schema import Feature, Sensor
from jaxstress.lab.measurements import random_variables
from jaxstress.settings.resolve import model_of

SENSORS = [Sensor(name, "eda", tuple(Feature(f"f{n}", "", 6) for n in range(3))) for name in "ab"]
SMALL = {"embed": 8, "heads": 2, "hidden": 8, "context": 3}
PREDICTORS = ("kalman", "attention-pool", "hard-vote")
NETWORKS = {
    **{name: Settings(cache=name, **SMALL) for name in VARIANTS.built_in},
    **{name: Settings(predictor=name, cache="none", **SMALL) for name in PREDICTORS},
    **{name: Settings(model=name) for name in ("fusion-net", "late-fusion", "qsi-mlp", "qsi-cnn")},
}


@pytest.mark.parametrize("name", NETWORKS)
def test_a_networks_stream_is_that_under_jit(name, monkeypatch):
    monkeypatch.setattr("jaxstress.compiler.library.FLAGS", ("-O0",))  # which builds sooner
    assert_as_under_jit(model_of(NETWORKS[name]).network(SENSORS, 2))


def assert_as_under_jit(network):
    rng = np.random.default_rng(0)
    step = partial(nn.step, network, variables := random_variables(network))
    ours, theirs = native(step), jax.jit(step)
    own = cache = nn.init_cache(network, variables)
    for _ in range(12):
        inputs = np.where(rng.random(6) < 0.1, np.nan, rng.normal(size=6)).astype("f")
        given = inputs, rng.random(2) < 0.8
        (own, found), (cache, wanted) = ours(own, *given), theirs(cache, *given)
        np.testing.assert_allclose(found.logits, wanted.logits, atol=1e-4)


class Recurrent(nn.Network):
    """A user's own network, of Flax's layers."""

    def init_cache(self):
        return jnp.zeros(4)

    @flax.linen.compact
    def step(self, cache, inputs, present):
        cache, hidden = flax.linen.GRUCell(4)(cache, self.scale(inputs, present))
        return cache, nn.Output(flax.linen.Dense(self.classes)(jax.nn.gelu(hidden)))


def test_a_users_own_network_is_built_by_ziglang_without_a_system_compiler(monkeypatch):
    pytest.importorskip("ziglang")
    monkeypatch.delenv("CC", raising=False)
    monkeypatch.setattr("shutil.which", lambda name: None)
    assert_as_under_jit(Recurrent(classes=2, widths=(3, 3)))


def test_work_that_no_result_needs_is_not_compiled():
    step = native(lambda x, unused: (jnp.linalg.cholesky(x), x + 1)[1])
    np.testing.assert_array_equal(step(np.eye(2), np.ones(3)), np.eye(2) + 1)


def test_each_shape_is_built_once_and_results_are_not_written_over(monkeypatch, tmp_path):
    def scale(rows, by=2):
        return {"sum": (rows * by).sum(0)}

    monkeypatch.setenv("JAXSTRESS_CACHE", str(tmp_path))
    step = native(scale)
    first, second = step(np.ones((2, 3))), step(np.ones((2, 3)), by=0.5)
    assert (first["sum"].tolist(), second["sum"].tolist()) == ([4] * 3, [1] * 3)
    assert step(np.zeros((2, 3)))["sum"].sum() == 0 and first["sum"][0] == 4
    assert step(np.arange(4))["sum"] == 12
    monkeypatch.setattr(subprocess, "run", None)
    assert native(scale)(np.ones((2, 3)))["sum"][0] == 4


@pytest.mark.parametrize(
    "function, name",
    [
        (jnp.linalg.cholesky, "custom_call lapack_spotrf"),
        (lambda x: jax.lax.population_count(x.astype(int)), "popcnt"),
        (jnp.fft.fft2, "fft over several axes"),
        (lambda x: x.astype(jnp.float16), "f16"),
        (lambda x: x.astype(jnp.bfloat16) + 1, "add of bfloat16"),
    ],
)
def test_what_it_lacks_is_refused_by_name(function, name):
    with pytest.raises(InputError, match=name):
        native(function)(np.eye(2))


def test_a_compiler_that_does_not_run_is_named(monkeypatch):
    monkeypatch.setenv("CC", "no-such-cc")
    with pytest.raises(InputError, match="no-such-cc failed"):
        native(jnp.sin)(1.0)
