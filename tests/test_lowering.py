"""The programs lower for accelerators, with their own branches. None is run on one."""

import re
from functools import partial

import jax
import numpy as np
import pytest

from jaxstress.backend.xla import call_by_platform, compiler_options, platform_of
from jaxstress.features import stream
from jaxstress.features.extract import _initial_state
from jaxstress.features.kinds import KINDS
from jaxstress.models.layers import convolve
from jaxstress.nn import init_cache, step
from tests.nn.builders import random_inputs, small_model
from tests.training.builders import first_fold, train

every_platform = pytest.mark.parametrize("platform", ["cpu", "cuda", "tpu"])


def lowered(function, *arguments, platforms=("tpu", "cuda")):
    text = jax.export.export(jax.jit(function), platforms=platforms)(*arguments).mlir_module()
    assert not re.search(r"[x<]f64>", text)
    assert not re.search(r"custom_call @\w*callback|stablehlo\.(send|recv|outfeed)", text)
    return text


@pytest.mark.parametrize("name", KINDS)
def test_features_lower(name):
    kind = KINDS[name]
    silence = np.zeros(kind.slice_shape)
    assert "stablehlo" in lowered(partial(stream.step, kind), stream.init(kind, 60), silence)


@every_platform
def test_vmapped_training_lowers_with_barriers_for_a_cpu_alone(platform):
    program, shared, own = first_fold(validation_share=0.3)
    folds = jax.tree.map(lambda leaf: leaf[None], own)
    text = lowered(
        jax.vmap(partial(train, program), (None, 0)), shared, folds, platforms=[platform]
    )
    assert "stablehlo.while" in text
    assert ("optimization_barrier" in text) == (platform == "cpu")


@every_platform
def test_streaming_lowers_with_barriers_for_a_cpu_alone(platform):
    model, variables = small_model()
    cache = jax.eval_shape(partial(init_cache, model), variables)
    one = jax.tree.map(lambda leaf: leaf[0, 0], random_inputs(0))
    text = lowered(partial(step, model), variables, cache, *one, platforms=[platform])
    assert "stablehlo.while" in text
    assert ("optimization_barrier" in text) == (platform == "cpu")
    # Projections, scores, pooling and the feed-forward layers, batched over the branches.
    batched = re.findall(r"dot_general.*batching_dims", text)
    assert len(batched) == 1 if platform == "cpu" else len(batched) >= 8  # a CPU's is the heads'


@pytest.mark.parametrize("path", ["step", "parallel"])
def test_untuned_a_cpu_gets_the_program_of_an_accelerator_at_full_precision(path):
    model, variables = small_model()
    one = jax.tree.map(lambda leaf: leaf[0, 0], random_inputs(0))

    def operations(network, platform):
        run = (
            partial(step, network, variables, None)
            if path == "step"
            else partial(network.apply, variables)
        )
        text = lowered(run, *(one if path == "step" else random_inputs(0)), platforms=[platform])
        assert "optimization_barrier" not in text
        return sorted(re.findall(r"dot_general .*precision = \[(.*?)\] : (.*?) loc", text))

    products = operations(model.clone(tuned=False), "cpu")
    assert products == operations(model, "cuda")
    assert {precision for precision, _ in products} == {"HIGHEST, HIGHEST"}


@every_platform
def test_a_cpu_takes_branches_in_turn_and_an_accelerator_at_once(platform):
    model, variables = small_model()
    text = lowered(model.apply, variables, *random_inputs(0), platforms=[platform])
    assert text.count("stablehlo.while") == (2 if platform == "cpu" else 0)


def test_on_a_mesh_only_its_own_platforms_form_is_traced():
    traced = []
    forms = {name: lambda x, name=name: traced.append(name) or x for name in ("cpu", "default")}
    call, whole = partial(call_by_platform, **forms), jax.P()
    mesh = jax.sharding.Mesh(jax.devices("cpu"), "fold")
    jax.eval_shape(jax.shard_map(call, mesh=mesh, in_specs=whole, out_specs=whole), 1.0)
    assert traced == ["cpu"]
    jax.eval_shape(call, 1.0)
    assert sorted(traced[1:]) == ["cpu", "default"]


def test_options_and_features_follow_the_platform_and_not_the_default_backend(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    state = _initial_state(KINDS["temp"], 60.0)
    assert platform_of(state) == "cpu" and compiler_options("cpu")
    assert platform_of(np.zeros(1)) == "gpu" and not compiler_options()


@every_platform
def test_a_convolution_is_products_for_a_cpu_and_native_elsewhere(platform):
    both = jax.value_and_grad(lambda *arrays: convolve(*arrays, stride=3).sum(), (0, 1))
    text = lowered(both, np.ones((2, 40, 3), "f"), np.ones((7, 3, 4), "f"), platforms=[platform])
    assert ("stablehlo.dot_general" in text) == (platform == "cpu")
    assert ("stablehlo.convolution" in text) == (platform != "cpu")
