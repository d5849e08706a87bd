import jax
import numpy as np
import pytest

from benchmarks.harness import loso_trials, random_model, random_table
from benchmarks.streams import Streams
from jaxstress import Settings
from tests.nn.builders import WIDTHS, parallel, random_inputs, small_model, streamed

torch = pytest.importorskip("torch", reason="the twin needs PyTorch: pip install '.[torch]'")

from benchmarks.twin.blocks import CACHES, Blocks  # noqa: E402
from benchmarks.twin.stacked import Stacked  # noqa: E402
from benchmarks.twin.stepper import EAGER, TorchStepper  # noqa: E402
from benchmarks.twin.training import fit_folds  # noqa: E402


@pytest.fixture(autouse=True)
def one_thread():
    torch.set_num_threads(1)


@pytest.mark.parametrize("twin", [Blocks, Stacked])
def test_whole_sequences_give_the_same_logits_from_the_same_weights(twin):
    model, variables = small_model()
    inputs, present = random_inputs(0)
    scores = inputs * np.repeat(present, WIDTHS, axis=-1)
    logits = twin(model, variables["params"])(torch.tensor(scores), torch.tensor(present))
    expected = parallel(model, variables, inputs, present)
    np.testing.assert_allclose(logits.detach(), expected, atol=1e-4)


@pytest.mark.parametrize("cache", CACHES)
@pytest.mark.parametrize("peer", EAGER)
def test_streams_give_the_same_probabilities_from_the_same_weights(peer, cache):
    model, variables = small_model(cache)
    inputs, present = random_inputs(0)
    present[0, 3:8, 1] = False  # for longer than the context, so that blocks are skipped
    inputs[inputs >= 1.5] = np.nan
    expected = jax.nn.softmax(streamed(model, variables, inputs, present))
    values, present, expected = (each.swapaxes(0, 1) for each in (inputs, present, expected))

    many = TorchStepper(peer, model, variables, 2, parts=1 + (cache == "kv"))
    one = TorchStepper(peer, model, variables)
    np.testing.assert_allclose(list(map(many, values, present)), expected, atol=1e-4)
    alone = list(map(one, values[:, 0], present[:, 0]))
    np.testing.assert_allclose(alone, expected[:, 0], atol=1e-4)


def test_our_streams_in_parts_keep_their_order():
    model, rng = random_model(2, Settings()), np.random.default_rng(0)
    values, present = rng.standard_normal((3, 70, 30), "f"), rng.random((3, 70, 2)) > 0.2
    ours, peer = Streams(*model, 70, jax.devices()[:2], 2), TorchStepper(EAGER[1], *model, 70)
    found, expected = ([*map(each, values, present)] for each in (ours, peer))
    np.testing.assert_allclose(found, expected, atol=1e-4)


def test_the_twins_agree_on_a_single_sensor():
    model = random_model(1, Settings())
    values, present = np.random.default_rng(0).normal(size=(7, 15)), np.ones((7, 1), bool)
    streams = [list(map(TorchStepper(p, *model), values.astype("f"), present)) for p in EAGER]
    np.testing.assert_allclose(*streams, atol=1e-4)


def test_the_loops_learn_alike_from_the_same_seed():
    table, settings = random_table(2, subjects=4, slices=200), Settings(steps=40)
    trial = next(loso_trials(table, settings))
    network, variables = random_model(2, settings)
    losses = []
    for peer in (*EAGER, "torch-vmap"):
        losses += fit_folds(peer, network, variables["params"], table.values.astype("f"), [trial])
    assert losses[0] < 0.6
    assert losses[1:] == pytest.approx(losses[:1] * 2, abs=1e-3)
