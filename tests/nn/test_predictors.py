from functools import cache

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import softmax

from jaxstress import jit
from jaxstress.nn.bcsa import PREDICTORS

SENSORS, EMBED, SLICES, SEQUENCES = 4, 5, 12, 3
every_predictor = pytest.mark.parametrize("name", PREDICTORS)
seeds = st.integers(0, 1000)


def draw(seed):
    random = np.random.default_rng(seed)
    branches = random.normal(size=(SEQUENCES, SLICES, SENSORS, EMBED)).astype("f")
    present = random.random((SEQUENCES, SLICES, SENSORS)) < 0.6
    present[:, 4] = False
    return branches, present


def build(name, classes=3):
    return PREDICTORS[name](SENSORS, EMBED, classes)


@cache
def shapes(name, classes):
    return jax.eval_shape(build(name, classes).init, jax.random.key(0), *draw(0))["params"]


def weights(name, classes=3, spread=0.1):
    random = np.random.default_rng(1)
    params = jax.tree.map(
        lambda leaf: np.float32(spread * random.normal(size=leaf.shape)), shapes(name, classes)
    )
    return params | {"kernel": np.float32(random.normal(size=params["kernel"].shape))}


@cache
def program(name, classes):
    def loss(params, branches, present):
        output = build(name, classes).apply({"params": params}, branches, present)
        return -jax.nn.log_softmax(output.logits)[..., 0].mean(), output

    return jit(jax.grad(loss, has_aux=True))


def predict(name, params, branches, present):
    """The probabilities, and the gradient of their cross-entropy with the first class."""
    gradient, output = program(name, params["bias"].shape[1])(params, branches, present)
    return softmax(np.asarray(output.logits), axis=-1), gradient


@cache
def streamer(name):
    def stream(params, branches, present):
        predictor = build(name).bind({"params": params})
        step = lambda state, each: predictor.step(state, *each)  # noqa: E731
        return jax.lax.scan(step, predictor.init_cache(), (branches, present))

    return jit(stream)


def head_logits(params, branches):
    return np.einsum("sce,rtse->rtsc", params["kernel"], branches.astype(float)) + params["bias"]


def closed_form(name, params, branches, logits, kept):
    branches, logits = branches[kept], logits[kept]
    soft = softmax(logits, axis=1)
    if name == "logit-vote":
        return softmax(logits.mean(0))
    if name == "soft-vote":
        return soft.mean(0)
    if name == "weighted-vote":
        return np.average(soft, 0, np.exp(params["trust"][kept]))
    if name == "hard-vote":
        return (np.bincount(soft.argmax(1), minlength=3) + soft.mean(0) / 2) / (len(soft) + 0.5)
    if name == "attention-pool":
        pooled = softmax(branches @ params["query"]) @ branches
    else:
        pooled = {"avg-pool": np.mean, "max-pool": np.max}[name](branches, 0)
    hidden = np.maximum(params["hidden"]["kernel"] @ pooled + params["hidden"]["bias"], 0)
    return softmax(params["decide"]["kernel"] @ hidden + params["decide"]["bias"])


@pytest.mark.parametrize("name", [name for name in PREDICTORS if not PREDICTORS[name].remembers])
@given(seed=seeds)
def test_equals_its_closed_form_on_the_present_branches(name, seed):
    params, (branches, present) = weights(name, spread=0.5), draw(seed)
    actual, logits = predict(name, params, branches, present)[0], head_logits(params, branches)
    for at in zip(*np.nonzero(present.any(-1)), strict=True):
        expected = closed_form(name, params, branches[at], logits[at], present[at])
        np.testing.assert_allclose(actual[at], expected, atol=1e-5)


@pytest.mark.parametrize(
    ("votes", "winner"),
    [
        ([[0.34, 0.33, 0.33], [0.34, 0.33, 0.33], [1e-4, 1, 1e-4]], 0),
        ([[0.6, 0.3, 0.1], [0.1, 0.8, 0.1]], 1),
    ],
)
def test_a_hard_vote_follows_the_majority_and_breaks_ties_softly(votes, winner):
    params, (branches, present) = weights("hard-vote"), draw(0)
    params["bias"][: len(votes)] = np.log(votes)
    present[:] = np.arange(SENSORS) < len(votes)
    assert (predict("hard-vote", params, 0 * branches, present)[0].argmax(-1) == winner).all()


@every_predictor
@given(seed=seeds)
def test_an_absent_branch_changes_nothing(name, seed):
    params, (branches, present) = weights(name), draw(seed)
    garbled = np.where(present[..., None], branches, np.float32(1e6))
    results = (predict(name, params, each, present) for each in (branches, garbled))
    jax.tree.map(np.testing.assert_array_equal, *results)


@every_predictor
@pytest.mark.parametrize("size", [0, 1, 1000])
def test_outputs_and_gradients_stay_finite(name, size):
    branches, present = draw(0)
    result = predict(name, weights(name, spread=0), size * branches, present)
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(result))


@every_predictor
def test_every_weight_of_the_decision_gets_a_gradient(name):
    gradient = predict(name, weights(name), *draw(0))[1]
    if name.endswith("pool"):
        del gradient["kernel"], gradient["bias"]
    assert all(np.any(leaf) for leaf in jax.tree.leaves(gradient))


@every_predictor
def test_scanning_step_equals_the_parallel_form(name):
    params, (branches, present) = weights(name), draw(0)
    parallel = program(name, 3)(params, branches, present)[1]
    stepped = streamer(name)(params, branches[1], present[1])[1]
    for ours, theirs in zip(stepped[:2], parallel[:2], strict=True):
        np.testing.assert_allclose(ours, theirs[1], atol=1e-3)


@every_predictor
def test_exports_as_plain_operations(name):
    branches, present = draw(0)
    export = jax.export.export(jax.jit(streamer(name).__wrapped__), platforms=["cpu", "tpu"])
    exported = export(weights(name), branches[0], present[0])
    assert "stablehlo.custom_call" not in exported.mlir_module()


def textbook_kalman(params, probabilities, present, epsilon, gamma, noise_gain):
    identity = np.eye(len(gamma))
    f, h = identity + params["transition"], identity + params["observation"]
    q = np.diag(1e-4 * np.exp(10 * params["process_noise"]))
    p = np.diag(0.01 * np.exp(10 * params["initial_covariance"]))
    x = 1 / len(gamma) + params["initial_mean"]
    for measurements, kept in zip(probabilities, present, strict=True):
        if kept.any():
            x, p = f @ x, f @ p @ f.T + q
        for z in measurements[kept & (measurements.max(1) > epsilon + params["epsilon"])]:
            z = z * gamma * np.exp(params["gamma"])
            r = np.diag(((1 - z) * noise_gain) ** 2 + 1e-6)
            k = p @ h.T @ np.linalg.inv(h @ p @ h.T + r)
            x, p = x + k @ (z - h @ x), (identity - k @ h) @ p
        yield x


@pytest.mark.parametrize("spread", [0, 0.05])
@pytest.mark.parametrize(
    "start", [(0.7, (0.667, 1.1), 0.5), (0.4, (0.278, 1, 1), 2), (0.3, (1, 1, 1, 1), 2)]
)
def test_kalman_equals_a_textbook_filter(start, spread):
    params, (branches, present) = weights("kalman", len(start[1]), spread), draw(0)
    actual = predict("kalman", params, branches, present)[0]
    measured = softmax(head_logits(params, branches), axis=-1)
    for found, *sequence in zip(actual, measured, present, strict=True):
        x = np.array([*textbook_kalman(params, *sequence, *start)])
        shares = x + np.hypot(x, 0.01)
        np.testing.assert_allclose(found, shares / shares.sum(1, keepdims=True), atol=2e-4)


def test_kalman_starts_from_zero_offsets():
    params = jit(build("kalman").init)(jax.random.key(0), *draw(0))["params"]
    assert [name for name, leaf in params.items() if np.any(leaf)] == ["kernel"]


def test_slices_without_a_sensor_leave_the_kalman_state_alone():
    params, (branches, present) = weights("kalman"), draw(0)
    present[:, -5:] = False
    early = predict("kalman", params, branches, present)[0]
    late = predict("kalman", params, np.roll(branches, 5, 1), np.roll(present, 5, 1))[0]
    np.testing.assert_allclose(late[:, 5:], early[:, :-5], atol=1e-6)
    np.testing.assert_array_equal(early[:, -1], early[:, -6])


@pytest.mark.parametrize("epsilon", [0, 1], ids=["measured", "never measured"])
@pytest.mark.parametrize("size", [1, 100])
def test_an_unstable_kalman_filter_stays_finite_and_positive_for_a_day(epsilon, size):
    params = weights("kalman") | {"epsilon": np.float32(epsilon)}
    params["transition"] += 0.3 * np.eye(3, dtype="f")
    random = np.random.default_rng(0)
    branches = np.float32(size * random.normal(size=(14_400, SENSORS, EMBED)))
    belief, output = streamer("kalman")(params, branches, random.random((14_400, SENSORS)) < 0.7)
    assert np.isfinite(output.logits).all()
    assert np.linalg.eigvalsh(np.array(belief.covariance, float)).min() > 0
