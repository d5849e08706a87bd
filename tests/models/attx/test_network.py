from dataclasses import replace

import jax
import numpy as np
import optax
import pytest
from scipy import special

from jaxstress import InputError, Settings
from jaxstress.backend.xla import CPU_OPTIONS, compiler_options
from jaxstress.features.table import Sensor
from jaxstress.nn import Noise
from jaxstress.nn.network import variable_shapes
from jaxstress.settings.flat import feature_set
from jaxstress.settings.resolve import model_of

FULL = Settings(model="attx", raw_rate=256, attx_width=1)
TINY = Settings(model="attx", raw_rate=16, attx_width=0.125)
# These programs run a few times only, so compiling is their cost.
HASTY = (*CPU_OPTIONS, ("xla_backend_optimization_level", 0))


def sensors_of(settings, kinds=("ecg", "eda")):
    return [Sensor(kind, kind, feature_set(settings).features(kind)) for kind in kinds]


def network(settings, *kinds):
    return model_of(settings).network(sensors_of(settings, *kinds), 2)


def drawn(model, windows):
    """Weights from their shapes, since `init` is slow to compile, and inputs."""
    rng = np.random.default_rng(0)

    def draw(path, leaf):
        if path[-1].key in ("kernel", "projection"):
            return rng.standard_normal(leaf.shape, "f") * (leaf.shape[-1] / leaf.size) ** 0.5
        return np.full(leaf.shape, path[-1].key in ("scale", "gain", "variance"), "f")

    values = rng.standard_normal((1, windows, sum(model.widths)), "f")
    return jax.tree.map_with_path(draw, variable_shapes(model)), values


def kernels(model, stage):
    layers = variable_shapes(model)["params"][stage]
    return [layers[name]["kernel"].shape for name in sorted(layers) if name.startswith("Conv")]


def test_full_size_kernels_are_those_of_table_one():
    vgg, resnet = network(FULL), network(replace(FULL, attx_encoder="resnet"), ["ecg"])
    assert kernels(vgg, "signal0_stage1") == [(64, 1, 32), (64, 32, 32)]
    # Type II: only the first signal receives, after stages 2 and 3.
    assert kernels(vgg, "signal0_stage4") == [(7, 256, 256), (7, 256, 256)]
    assert kernels(vgg, "signal1_stage4") == [(7, 128, 256), (7, 256, 256)]
    assert kernels(resnet, "signal0_stage3")[-3:] == [(1, 256, 128), (17, 128, 128), (1, 128, 256)]


@pytest.mark.parametrize("encoder", ["vgg", "resnet"])
def test_full_size_training_steps_lower_the_loss(encoder):
    model = network(replace(FULL, attx_encoder=encoder, features="raw"))
    (variables, inputs), present = drawn(model, 2), np.ones((2, 2), bool)
    noise = Noise(key=jax.random.key(0))

    def loss(params):
        given = variables | {"params": params}
        output, _ = model.apply(given, inputs, present[None], noise, mutable=["batch_stats"])
        return optax.softmax_cross_entropy(output.logits[0], np.eye(2, dtype="f")).mean()

    step = jax.jit(jax.value_and_grad(loss), compiler_options=compiler_options("cpu", HASTY))
    params, losses = variables["params"], []
    for _ in range(4):
        value, gradient = jax.device_get(step(params))
        params = jax.tree.map(lambda p, g: p - np.float32(1e-5) * np.sign(g), params, gradient)
        losses.append(value)
    assert (np.diff(losses) < 0).all()
    assert gradient["connection2"]["projection"].any()


def test_score_fusion_averages_the_present_signals_which_learn_apart():
    model = network(replace(TINY, attx_fusion="score", features="raw"))
    (variables, inputs), present = drawn(model, 2), np.array([[True, True], [False, True]])

    def fused_sum(variables):
        output = model.apply(variables, inputs, present[None])
        return output.logits.sum(), output

    both = jax.jit(
        jax.grad(fused_sum, has_aux=True), compiler_options=compiler_options("cpu", HASTY)
    )
    gradient, output = jax.device_get(both(variables))
    own, fused = special.softmax(output.branches[0], -1), special.softmax(output.logits[0], -1)
    np.testing.assert_allclose(fused, [own[0].mean(0), own[1, 1]], 1e-5)
    assert not any(leaf.any() for leaf in jax.tree.leaves(gradient))


def test_baselines_have_no_connection():
    for model in (network(replace(TINY, attx_fusion="feature")), network(TINY, ["eda"])):
        assert not any("connection" in name for name in variable_shapes(model)["params"])


def test_the_papers_batch_fits_and_a_far_larger_one_is_refused():
    model_of(replace(FULL, batch=256)).build_trainable(sensors_of(FULL), 2)
    with pytest.raises(InputError, match=r"GB per fold.*--attx-width"):
        model_of(replace(FULL, batch=1024)).build_trainable(sensors_of(FULL), 2)
