"""Each form for a CPU beside the plain definition that it stands for: outputs and gradients."""

from functools import cache, partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

from jaxstress.nn import Noise, step_streams, stream
from jaxstress.nn.bcsa.tuned.variants import FORMS, Form, tune
from jaxstress.nn.stepping import init_streams
from tests.nn.builders import random_inputs, small_model

STEPPED = [kind for kind, form in FORMS.items() if form.step is not Form.step]
# Every shape compiles, so each is tried on many masks, from all valid to none.
SHARES_VALID = (1, 0.9, 0.7, 0.5, 0.3, 0.1, 0)
few_shapes = settings(max_examples=3, phases=[Phase.generate])
sizes = st.fixed_dictionaries(
    {
        "heads": st.integers(1, 3),
        "size": st.integers(2, 4),
        "context": st.integers(1, 6),
        "slices": st.integers(1, 9),
        "sequences": st.integers(1, 4),
    }
)


def with_gradients(function):
    """The outputs, and the gradients of all arguments but the mask."""

    def loss(arrays, mask):
        outputs = function(*arrays, mask)
        floats = [each for each in jax.tree.leaves(outputs) if each.dtype == np.float32]
        return sum(jnp.sin(each.clip(-9, 9)).sum() for each in floats), outputs

    return jax.jit(lambda *arrays: jax.grad(loss, has_aux=True)(arrays[:-1], arrays[-1]))


def assert_close(found, expected):
    assert jax.tree.structure(found) == jax.tree.structure(expected)
    for one, other in zip(*map(jax.tree.leaves, jax.device_get((found, expected))), strict=True):
        assert np.isfinite(other).all() and one.shape == other.shape
        np.testing.assert_allclose(one, other, atol=1e-4 * (1 + np.abs(other).max(initial=0)))


def compare(tuned, plain, variant, slices, sequences):
    tuned, plain, random = with_gradients(tuned), with_gradients(plain), np.random.default_rng(0)
    shapes = jax.eval_shape(variant.init_params, jax.random.key(0))
    for share in SHARES_VALID:
        params = {name: 0.4 * random.standard_normal(s.shape, "f") for name, s in shapes.items()}
        inputs = random.standard_normal((2, variant.embed, slices, sequences), "f")
        arrays = (params, *inputs, random.random((slices, sequences)) < share)
        assert_close(tuned(*arrays), plain(*arrays))


def scan_streams(step, variant, params, queries, sources, valid):
    """The last state and all outputs of a step that takes streams on a last axis."""
    empty = jax.vmap(variant.init, out_axes=-1, axis_size=valid.shape[1])()
    by_slice = (queries.swapaxes(0, 1), sources.swapaxes(0, 1), valid)
    return jax.lax.scan(lambda state, one: step(params, state, *one), empty, by_slice)


@pytest.mark.parametrize("kind", FORMS)
@few_shapes
@given(sizes)
def test_a_form_equals_its_variant_on_whole_sequences(kind, drawn):
    variant = kind(drawn["heads"] * drawn["size"], drawn["heads"], drawn["context"])
    # To the encoder's attention, a sequence is one window.
    slices = variant.context if kind.__name__ == "WholeWindow" else variant.pinned + drawn["slices"]
    compare(tune(variant).parallel, variant.parallel, variant, slices, drawn["sequences"])


@pytest.mark.parametrize("kind", STEPPED)
@few_shapes
@given(sizes)
def test_a_form_equals_its_variant_step_by_step(kind, drawn):
    variant = kind(drawn["heads"] * drawn["size"], drawn["heads"], drawn["context"])
    form = tune(variant)

    def tuned(params, state, *one):
        part, output = form.step(params, jax.vmap(form.take_out, -1, -1)(state), *one)
        return jax.vmap(form.put_back, -1, -1)(state, part), output

    plain = jax.vmap(variant.step, (None, -1, -1, -1, -1), -1)
    both = (partial(scan_streams, each, variant) for each in (tuned, plain))
    compare(*both, variant, drawn["slices"], drawn["sequences"])


def train(network, params, scaler, inputs, present):
    noise = Noise(0.2, 0.1, dropout=0.3, attention_dropout=0.2, key=jax.random.key(0))
    return network.apply({"params": params, "scaler": scaler}, inputs, present, noise)


def stream_one(network, params, scaler, inputs, present):
    return stream(network, {"params": params, "scaler": scaler}, None, inputs[0], present[0])


def stream_all(network, params, scaler, inputs, present):
    variables = {"params": params, "scaler": scaler}
    advance = partial(step_streams, network, variables)
    empty, by_slice = (
        init_streams(network, variables, 2),
        (inputs.swapaxes(0, 1), present.swapaxes(0, 1)),
    )
    return jax.lax.scan(lambda cache, one: advance(cache, *one), empty, by_slice)


@cache
def compiled(path, network):
    return with_gradients(partial(path, network))


@pytest.mark.parametrize("path", [train, stream_one, stream_all])
@pytest.mark.parametrize(
    "options", [{}, {"cache_name": "kv", "modules": 2, "blocks": "cross"}], ids=str
)
@given(seed=st.integers(0, 2**16), absent=st.sampled_from([0, 0.3, 0.8]))
def test_the_tuned_stack_equals_the_plain_one(path, options, seed, absent):
    network, variables = small_model(**options)
    arrays = (variables["params"], variables["scaler"], *random_inputs(seed, 7, absent=absent))
    tuned, plain = (compiled(path, network.clone(tuned=each)) for each in (True, False))
    assert_close(tuned(*arrays), plain(*arrays))
