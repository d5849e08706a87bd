from functools import partial
from operator import itemgetter

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import softmax

from jaxstress.caches.builtin import VARIANTS
from jaxstress.caches.score import Score
from jaxstress.nn import step_streams, stream
from jaxstress.nn.bcsa.module import BCSA
from jaxstress.nn.stepping import init_streams
from tests.nn import brute_force
from tests.nn.builders import WIDTHS, parallel, random_inputs, small_model, streamed

CASES = [("score", 1), ("kv", 1), ("recompute", 1), ("prefix", 1), ("score", 2)]
seeds = st.integers(0, 2**16)


@pytest.mark.parametrize("case", [*CASES, ("encoder", 1)])
@given(seed=seeds, absent=st.sampled_from([0, 0.3, 0.8]))
def test_streaming_equals_parallel_from_the_first_slice(case, seed, absent):
    arguments = (*small_model(*case), *random_inputs(seed, absent=absent))
    np.testing.assert_allclose(streamed(*arguments), parallel(*arguments), atol=1e-5)


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("path", [parallel, streamed])
@pytest.mark.parametrize("tuned", [True, False])
def test_both_paths_equal_brute_force(case, path, tuned):
    model, variables = small_model(*case)
    model = model.clone(tuned=tuned)
    inputs, present = random_inputs(1)
    values = inputs * np.repeat(present, WIDTHS, axis=-1)
    expected = brute_force.logits(model, variables, values[1], present[1])
    np.testing.assert_allclose(path(model, variables, inputs, present)[1], expected, atol=1e-5)


@pytest.mark.parametrize("tuned", [True, False])
def test_the_encoder_equals_brute_force_on_each_window(tuned):
    model, variables = small_model("encoder")
    model = model.clone(tuned=tuned)
    inputs, present = random_inputs(1)
    values = inputs * np.repeat(present, WIDTHS, axis=-1)
    for now in (0, 1, 8, 13):
        window = (1, slice(max(now - 2, 0), now + 1))
        expected = brute_force.logits(model, variables, values[window], present[window], True)
        found = parallel(model, variables, inputs, present)[1, now]
        np.testing.assert_allclose(found, expected[-1], atol=1e-5)


def test_attention_is_read_out_by_sensor_and_source():
    model, variables = small_model()
    inputs, present = random_inputs(6, slices=3, sequences=1, absent=0)
    present[0, 1, 2] = False
    step, cache = jax.jit(partial(model.apply, method="step")), None
    for now in range(3):
        cache = cache or model.apply(variables, method="init_cache")
        cache, output = step(variables, cache, inputs[0, now], present[0, now])
    weights = np.asarray(output.attention[0])
    uses_gap = (np.arange(3) == 2) | (np.arange(3)[:, None] == 2)
    np.testing.assert_array_equal(weights[..., 0, 1].sum(-1) == 0, uses_gap)
    np.testing.assert_allclose(weights[..., 0, :].sum(-1), 1, atol=1e-6)

    # The first block of branch 0 attends to sensor 1, straight from the embeddings.
    params = variables["params"]
    block = jax.tree.map(itemgetter((0, 0)), params["stacks_0"]["blocks"]["attention"])
    own, other = (
        inputs[0, ::-1, part] @ params["kernel"][:, part].T + params["bias"][sensor]
        for sensor, part in enumerate([slice(0, 3), slice(3, 5)])
    )
    scores = (other @ block["key"][:4].T) @ (block["query"][:4] @ own[0]) / 2
    expected = softmax(scores + block["distance"][0, 2:])
    np.testing.assert_allclose(weights[0, 1, 0, 0], expected, atol=1e-5)


class Doubled(Score):
    """Its `step` is for one stream, and its base's tuned form would give other outputs."""

    def step(self, params, state, query_input, source_input, valid):
        state, output = super().step(params, state, query_input, source_input, valid)
        return state, 2 * output.ravel()


@pytest.mark.parametrize(
    "options",
    [*({"cache_name": name} for name in (*VARIANTS, "encoder", Doubled)), {"predictor": "kalman"}],
    ids=str,
)
def test_streams_stepped_together_equal_each_alone(options):
    (model, variables), inputs = small_model(**options), random_inputs(0)

    def together(*arrays):
        def advance(cache, one):
            cache, output = step_streams(model, variables, cache, *one)
            return cache, output.logits

        by_slice = [each.swapaxes(0, 1) for each in arrays]
        return jax.lax.scan(advance, init_streams(model, variables, 2), by_slice)[1].swapaxes(0, 1)

    expected = streamed(model, variables, *inputs)
    np.testing.assert_allclose(jax.jit(together)(*inputs), expected, atol=1e-4)


def test_a_subclass_of_a_tuned_variant_runs_its_own_step():
    (model, variables), inputs = small_model(Doubled), random_inputs(0)
    blocks = variables["params"]["stacks_0"]["blocks"]
    # Twice the values and half the pool's query double the output, and keep the pool's shares.
    attention = blocks["attention"]
    attention = attention | {"value": 2 * attention["value"], "pool": attention["pool"] / 2}
    params = variables["params"] | {"stacks_0": {"blocks": blocks | {"attention": attention}}}
    expected = streamed(small_model()[0], variables | {"params": params}, *inputs)
    np.testing.assert_allclose(streamed(model, variables, *inputs), expected, atol=1e-5)


@pytest.mark.parametrize(("blocks", "pairs"), [("self", np.eye(3)), ("cross", 1 - np.eye(3))])
def test_a_pair_of_sensors_without_a_block_has_no_attention(blocks, pairs):
    inputs, present = (each[0] for each in random_inputs(0, slices=3, absent=0))
    output = jax.jit(stream, static_argnums=0)(*small_model(blocks=blocks), None, inputs, present)[
        1
    ]
    np.testing.assert_allclose(output.attention[-1, 0].sum(-1).mean((-1, -2)), pairs, atol=1e-6)


def test_a_stream_transposes_no_weights_inside_its_loop():
    model, variables = small_model()
    one = [each[0] for each in random_inputs(0)]
    outer = jax.make_jaxpr(partial(stream, model))(variables, None, *one)
    (loop,) = (each.params["jaxpr"] for each in outer.eqns if each.primitive.name == "scan")
    shapes = {each.invars[0].aval.shape for each in loop.eqns if each.primitive.name == "transpose"}
    assert not shapes & {(3, 3, 8, 8), (3, 3, 6, 8), (3, 3, 8, 6)}


def test_a_sequence_shorter_than_the_context_is_the_start_of_a_longer_one():
    inputs, present = random_inputs(2)
    short = jax.tree.map(lambda leaf: leaf[:, :1], (inputs, present))
    whole = parallel(*small_model(), inputs, present)
    np.testing.assert_allclose(parallel(*small_model(), *short), whole[:, :1], atol=1e-5)


@pytest.mark.parametrize("name", ["score", "kv"])
def test_every_weight_gets_a_gradient(name):
    model, _ = small_model(name)
    inputs, present = random_inputs(3, absent=0.1)
    variables = jax.jit(model.init)(jax.random.key(0), inputs, present)

    def loss(params):
        return (parallel(model, variables | {"params": params}, inputs, present) ** 2).sum()

    for path, gradient in jax.tree.leaves_with_path(jax.jit(jax.grad(loss))(variables["params"])):
        assert np.isfinite(gradient).all(), path
        assert (gradient != 0).all(), path


@pytest.mark.parametrize("name", ["score", "kv", "recompute"])
@pytest.mark.parametrize("path", [parallel, streamed])
@given(seed=seeds, junk=st.sampled_from([1e9, np.nan, -np.inf]))
def test_values_of_absent_sensors_and_missing_features_change_nothing(name, path, seed, junk):
    values, present = random_inputs(seed)
    known = np.random.default_rng(seed).random(values.shape) > 0.2
    worn, missing = np.repeat(present, WIDTHS, axis=-1), np.nan if np.isfinite(junk) else junk
    spoiled = np.where(worn, np.where(known, values, missing), junk).astype(np.float32)
    # The scaler's means are zero, and a missing feature counts as its mean.
    outputs = [path(*small_model(name), each, present) for each in (values * known, spoiled)]
    np.testing.assert_array_equal(*outputs)


@pytest.mark.parametrize(("case", "reach"), [(("score", 1), 7), (("kv", 1), 5), (("score", 2), 13)])
def test_an_output_depends_on_no_later_slice_and_on_exactly_its_reach(case, reach):
    model, variables = small_model(*case)
    inputs, present = random_inputs(4, absent=0)
    now = 12

    def output(values):
        return parallel(model, variables, values, present)[0, now].sum()

    felt = np.abs(jax.jit(jax.grad(output))(inputs)).sum(-1)
    assert model.reach == reach
    assert list(np.flatnonzero(felt[0])) == list(range(now - reach + 1, now + 1))
    assert not felt[1].any()


@pytest.mark.parametrize(("blocks", "rounds", "reach"), [("self", 1, 3), ("cross", 2, 5)])
def test_ablations_keep_only_their_rounds(blocks, rounds, reach):
    model, variables = small_model(blocks=blocks)
    assert variables["params"]["stacks_0"]["blocks"]["expand"]["bias"].shape == (rounds, 3, 6)
    assert model.reach == reach
    inputs, present = random_inputs(7, absent=0)

    def first_branch(values):
        return model.apply(variables, values, present).branches[..., 0, :].sum()

    felt = jax.jit(lambda v: first_branch(v) - first_branch(v.at[..., 3:].add(1)))(inputs)
    assert (abs(felt) < 1e-4) == (blocks == "self")


def test_huge_scores_and_long_streams_stay_finite():
    model, variables = small_model()
    loud = variables | {"params": jax.tree.map(lambda leaf: leaf * 30, variables["params"])}
    assert np.isfinite(streamed(model, loud, *random_inputs(5, slices=5000, sequences=1))).all()


@pytest.mark.parametrize(("hidden", "expected"), [(32, 193_300), (16, 140_500)])
def test_parameter_counts_are_those_of_the_thesis(hidden, expected):
    model = BCSA(classes=2, widths=(15,) * 10, variant=Score(), hidden=hidden)
    shapes = jax.eval_shape(model.init, jax.random.key(0), *random_inputs(0, widths=model.widths))
    leaves = jax.tree.leaves_with_path(shapes["params"])
    assert expected == sum(
        leaf.size for path, leaf in leaves if path[-1].key not in ("pool", "distance")
    )
    assert model.reach == 41
