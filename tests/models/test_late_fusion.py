from functools import cache, partial

import jax
import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import softmax

from jaxstress.backend.xla import compiler_options
from jaxstress.models.fusion import LateFusion
from jaxstress.nn.network import variable_shapes

SHAPE = {"classes": 3, "widths": (4, 6, 2), "kinds": ("eda", "bvp", "temp"), "patches": (1, 3, 1)}
LATE, EARLY = LateFusion(**SHAPE), LateFusion(**SHAPE, early=True)
SLICES = 40


@cache
def jitted(model, **options):
    return jax.jit(partial(model.apply, **options), compiler_options=compiler_options())


def example(model, seed):
    rng = np.random.default_rng(seed)
    variables = jax.tree.map(lambda x: rng.normal(0, 0.2, x.shape), variable_shapes(model))
    variables["scaler"] = {"scaler": {"mean": np.zeros(12), "gain": np.ones(12)}}
    variables["validation"] = {"accuracy": rng.uniform(0.1, 1, 3)}
    values, present = rng.normal(size=(1, SLICES, 12)), rng.random((1, SLICES, 3)) < 0.7
    present[..., 0] |= ~present.any(-1)
    return variables, values, present


def pooled(params, values):
    eda, patches, temp = values[:, :4], values[:, 4:10].reshape(-1, 3, 2), values[:, 10:]
    project, context = params["pool_1"]["project"], params["pool_1"]["context"]
    scores = np.tanh(patches @ project["kernel"] + project["bias"]) @ context
    return [eda, np.einsum("bp,bpe->be", softmax(scores, 1), patches), temp]


def classified(params, branch, first_row, values):
    for name in ("hidden_0", "hidden_1", "heads"):
        width = values.shape[1]
        start = first_row if name == "hidden_0" else branch * width
        logits = values @ params[name]["kernel"][start : start + width]
        logits += params[name]["bias"][branch]
        values = np.maximum(logits, 0)
    return softmax(logits, 1)


@given(st.integers(0, 2**16))
def test_late_fusion_is_equations_2_1_to_2_8(seed):
    variables, features, present = example(LATE, seed)
    params = variables["params"]
    inputs = zip(range(3), (0, 4, 6), pooled(params, features[0]), strict=True)
    chances = np.array([classified(params, *each) for each in inputs])
    weights = variables["validation"]["accuracy"] * present[0]
    expected = np.einsum("bs,sbc->bc", weights / weights.sum(1, keepdims=True), chances)
    fused = jitted(LATE)(variables, features, present).logits
    np.testing.assert_allclose(softmax(fused[0], 1), expected, atol=1e-5)


def test_given_weights_take_the_place_of_the_validation_accuracies():
    variables, *inputs = example(LATE, 0)
    given = LATE.clone(weights=tuple(variables["validation"]["accuracy"]))
    expected = jitted(LATE)(variables, *inputs).logits
    found = jitted(given)(variables | {"validation": {"accuracy": np.ones(3)}}, *inputs).logits
    np.testing.assert_allclose(found, expected, atol=1e-5)


def test_early_fusion_classifies_the_joined_sensors():
    variables, features, present = example(EARLY, 0)
    seen = features[0] * present[0].repeat(SHAPE["widths"], 1)
    joined = np.concatenate(pooled(variables["params"], seen), 1)
    output = jitted(EARLY)(variables, features, present)
    expected = classified(variables["params"], 0, 0, joined)
    np.testing.assert_allclose(softmax(output.logits[0], 1), expected, atol=1e-5)
    assert output.branches is None
    assert output.embeddings.shape == (1, SLICES, 3, 128)


def test_the_fused_decision_teaches_no_branch():
    variables, *inputs = example(LATE, 0)

    def fused(params):
        return LATE.apply(variables | {"params": params}, *inputs).logits.sum()

    gradient = jax.jit(jax.grad(fused), compiler_options=compiler_options())(variables["params"])
    assert not any(np.any(leaf) for leaf in jax.tree.leaves(gradient))


def test_weights_are_validation_accuracies_and_their_mean_for_a_sensor_not_worn():
    variables, features, present = example(LATE, 1)
    present[..., 2] = False
    targets, scored = np.arange(SLICES)[None] % 3, np.arange(SLICES)[None] > 4
    right = np.argmax(jitted(LATE)(variables, features, present).branches, -1) == targets[..., None]
    expected = [right[..., n][scored & present[..., n]].mean() for n in range(2)]
    validate = jitted(LATE, method="fit_validation", mutable=True)
    found = validate(variables, features, present, targets, scored)[1]["validation"]["accuracy"]
    np.testing.assert_allclose(found, [*expected, np.mean(expected)], rtol=1e-5)
