from functools import cache

import jax
import numpy as np
import pytest
from scipy.special import log_softmax, softmax

from jaxstress import jit
from jaxstress.evaluation.objectives import Classes
from jaxstress.models.fusion import FusionNet, FusionNetSpec
from jaxstress.nn import Noise
from jaxstress.nn.network import variable_shapes
from jaxstress.training import Batch
from jaxstress.training.losses import BalancedLoss

NETWORK = FusionNet(classes=3, widths=(4, 3, 2), hidden=6, embed=5)
VALUES = np.random.default_rng(0).normal(size=(16, 9)).astype(np.float32)
EVERY_SUBSET = (np.arange(16)[:, None] >> np.arange(3)) % 2 == 1
QUIET = Noise(key=jax.random.key(0))


@cache
def variables():
    rng = np.random.default_rng(1)

    def draw(path, leaf):
        fixed = {"variance": rng.uniform(0.5, 2, leaf.shape), "gain": np.ones(leaf.shape)}
        spread = 0 if path[0].key == "scaler" else 0.7
        return np.float32(fixed.get(path[-1].key, rng.normal(0, spread, leaf.shape)))

    return jax.tree.map_with_path(draw, variable_shapes(NETWORK))


def numpy_heads(present, training):
    def branch(name, x, rows):
        params, kept = variables()["params"][name], variables()["batch_stats"][name]
        for layer in range(2):
            x = x @ params[f"linear_{layer}"]["kernel"]
            norm, (mean, variance) = params[f"norm_{layer}"], kept[f"norm_{layer}"].values()
            if training:
                mean, variance = x[rows].mean(0), x[rows].var(0)
            x = np.maximum((x - mean) / np.sqrt(variance + 1e-5) * norm["scale"] + norm["bias"], 0)
        return x * rows[:, None], x @ params["head"]["kernel"] + params["head"]["bias"]

    parts = [
        branch(f"sensor_{n}", x, present[:, n]) for n, x in enumerate(np.hsplit(VALUES, [4, 7]))
    ]
    joint = branch("fusion", np.hstack([each for each, _ in parts]), present.any(1))
    return np.array([logits for _, logits in [*parts, joint]])


@jit
def loss(present, targets):
    objective, rows = Classes(("a", "b", "c")), np.arange(16)[None]
    balanced = BalancedLoss(objective, 0.0, 1.0, FusionNetSpec.sums_branch_losses)
    batch = Batch(VALUES[None], present[None], targets[None], rows >= 0, rows, weights=rows >= 0)
    output, updated = NETWORK.apply(variables(), *batch[:2], QUIET, mutable=["batch_stats"])
    return balanced(output, batch), updated


def test_the_prediction_is_the_mean_of_the_heads_that_have_their_inputs():
    fused = np.asarray(jit(NETWORK.apply)(variables(), VALUES[None], EVERY_SUBSET[None]).logits)[0]
    heads = softmax(numpy_heads(EVERY_SUBSET, training=False), -1)
    assert np.isfinite(fused).all()
    for row in np.flatnonzero(EVERY_SUBSET.any(1)):
        voters = [*EVERY_SUBSET[row], EVERY_SUBSET[row].sum() > 1]
        np.testing.assert_allclose(np.exp(fused[row]), heads[voters, row].mean(0), atol=1e-5)


def test_the_loss_is_the_sum_of_every_head_s_cross_entropy():
    targets = np.arange(16) % 3
    losses = -log_softmax(numpy_heads(EVERY_SUBSET, training=True), -1)[:, range(16), targets]
    rows = [*EVERY_SUBSET.T, EVERY_SUBSET.any(1)]
    expected = sum(each[mask].mean() for each, mask in zip(losses, rows, strict=True))
    assert float(loss(EVERY_SUBSET, targets)[0]) == pytest.approx(expected, rel=1e-4)


def test_batch_statistics_follow_the_present_rows_alone():
    present = EVERY_SUBSET & [True, True, False]
    value, updated = loss(present, np.zeros(16, int))
    before, after = variables()["batch_stats"], updated["batch_stats"]
    linear = VALUES[present[:, 0], :4] @ variables()["params"]["sensor_0"]["linear_0"]["kernel"]
    for name, batch in {"mean": linear.mean(0), "variance": linear.var(0)}.items():
        expected = 0.9 * before["sensor_0"]["norm_0"][name] + 0.1 * batch
        np.testing.assert_allclose(after["sensor_0"]["norm_0"][name], expected, atol=1e-5)
    jax.tree.map(np.testing.assert_array_equal, after["sensor_2"], before["sensor_2"])
    assert np.isfinite(value)


def test_one_sensor_has_its_branch_and_no_fusion():
    assert list(variable_shapes(FusionNet(2, (4,), 6, 5))["params"]) == ["sensor_0"]
