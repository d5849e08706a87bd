import jax
import numpy as np
import pandas as pd
import pytest

from benchmarks.harness import loso_trials, random_model, random_table
from jaxstress import Settings
from jaxstress.caches import Score
from jaxstress.lab.latency import draw_model, draw_slices
from tests.nn.builders import WIDTHS, parallel, random_inputs, small_model

torch = pytest.importorskip("torch", reason="the twin needs PyTorch: pip install '.[torch]'")

from benchmarks.latency import list_cases  # noqa: E402
from benchmarks.streams import Streams, make_peer  # noqa: E402
from benchmarks.training import measure_difference  # noqa: E402
from benchmarks.twin.blocks import Blocks  # noqa: E402
from benchmarks.twin.stacked import Stacked  # noqa: E402
from benchmarks.twin.training import EAGER, fit_folds  # noqa: E402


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


def test_streams_in_parts_keep_their_order_on_both_sides():
    model = draw_model(Score(), 2)
    ours = Streams(*model, 70, jax.devices()[:2], 2)
    peer, slices = make_peer(*model, 70, "torch-eager", "cpu", 2), draw_slices(model[0], 70)
    found, expected = ([*map(each, slices)] for each in (ours, peer))
    np.testing.assert_allclose(found, expected, atol=1e-4)


def test_each_of_our_engines_is_set_beside_each_peer():
    times = {"jit": 30, "native": 10, "torch-aoti": 60}
    table = pd.DataFrame({"engine": [*times], "step_us": [*times.values()], "compile_s": 1})
    table = table.assign(variant="kv", sensors=4, after_pause_us=table.step_us + 90)
    ratios = {row["case"]: row["peer_s"] / row["ours_s"] for row in list_cases(table)}
    wanted = {"m4-kv": 6, "m4-kv-idle": 1.5, "m4-kv-jit": 2, "m4-kv-jit-idle": 1.25}
    assert ratios == pytest.approx(wanted)


def test_the_loops_learn_alike_from_the_same_seed():
    table, settings = random_table(2, subjects=4, slices=200), Settings(steps=40)
    trial = next(loso_trials(table, settings))
    network, variables = random_model(2, settings)
    losses = []
    for peer in (*EAGER, "torch-vmap"):
        losses += fit_folds(peer, network, variables["params"], table.values.astype("f"), [trial])
    assert losses[0] < 0.6
    assert losses[1:] == pytest.approx(losses[:1] * 2, abs=1e-3)


def test_a_peer_that_trains_on_our_batches_ends_with_our_logits():
    table = random_table(2, subjects=4, slices=200)
    assert measure_difference("torch-vmap", *random_model(2, Settings()), table, folds=2) < 1e-4
