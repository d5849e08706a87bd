from functools import partial

import jax
import numpy as np
import pytest
from scipy import signal, special

from jaxstress import InputError, jit
from jaxstress.features.table import Sensor
from jaxstress.models.attx.network import Connection
from jaxstress.models.attx.spec import senders_of
from jaxstress.models.layers import banded, native, spectral
from jaxstress.nn.layers import BatchNorm


def normal(*shape, seed=0):
    return np.random.default_rng(seed).standard_normal(shape, np.float32)


@pytest.mark.parametrize("form", [banded, spectral])
@pytest.mark.parametrize(
    ("length", "taps", "filters", "stride"),
    [(101, 64, 8, 1), (100, 64, 3, 7), (20, 17, 70, 3), (3, 7, 4, 1), (1, 7, 4, 3), (11, 1, 4, 3)],
)
def test_the_convolution_is_scipys_and_its_gradients_are_xlas(form, length, taps, filters, stride):
    waves, kernel = normal(2, length, 3), normal(taps, 3, filters, seed=1)
    padding = max((length - 1) // stride * stride + taps - length, 0)
    padded = np.pad(waves, ((0, 0), (padding // 2, padding - padding // 2), (0, 0)))
    expected = [signal.correlate(padded, each[None], "valid") for each in kernel.transpose(2, 0, 1)]
    expected = np.concatenate(expected, -1)[:, ::stride]

    def with_gradients(convolve, waves, kernel):
        output, pull = jax.vjp(partial(convolve, stride=stride), waves, kernel)
        return output, *pull(normal(*output.shape, seed=2))

    ours, xlas = jit(lambda *both: [with_gradients(f, *both) for f in (form, native)])(
        waves, kernel
    )
    for found, wanted in zip((ours[0], *ours), (expected, *xlas), strict=True):
        np.testing.assert_allclose(found, wanted, atol=2e-4)


def test_spectra_give_the_direct_sum_at_any_size():
    rng = np.random.default_rng(0)
    for length, taps, stride in rng.integers((1, 1, 1), (200, 70, 8), (8, 3)).tolist():
        both = normal(2, length, 2), normal(taps, 2, 3, seed=1)
        found, wanted = (jit(partial(f, stride=stride))(*both) for f in (spectral, native))
        np.testing.assert_allclose(found, wanted, atol=1e-4)


def paper(z, w, w_u):
    """The weighted representations of one window's signals, each n x m."""
    s = np.stack(z, axis=2)  # equations 1 and 10
    u = np.maximum(s @ w, 0)  # 2
    theta = special.softmax(u.transpose(0, 2, 1) * w_u, axis=1)  # 3 and 11
    return [theta[:, i, :] * z[i] for i in range(len(z))]  # 4, 5, 7 and 8


def connect(senders, z, w, w_u, present):
    variables = {"params": {"projection": w, "scale": w_u}}
    outputs = jit(Connection(senders).apply)(variables, list(z[:, None]), np.array([present]))
    return [each[0] for each in outputs]


@pytest.mark.parametrize(
    ("senders", "received"),
    [
        pytest.param((0,), [[], [0]], id="type I, equation 6"),
        pytest.param((1,), [[1], []], id="type II, equation 9"),
        pytest.param((0, 1), [[1], [0]], id="type III"),
        pytest.param((0, 1, 2), [[1, 2], [0, 2], [0, 1]], id="equation 12"),
        pytest.param((1,), [[1], [], [1]], id="2 to 1 and 3"),
        pytest.param((1, 2), [[1, 2], [], []], id="2 and 3 to 1"),
    ],
)
def test_the_papers_equations(senders, received):
    d = len(received)
    z, w, w_u = normal(d, 5, 4), normal(d, d, seed=1), normal(4, seed=2)
    weighted = paper(z, w, w_u)
    for i, found in enumerate(connect(senders, z, w, w_u, [True] * d)):
        expected = np.concatenate([z[i], *(weighted[k] for k in received[i])], axis=1)
        np.testing.assert_allclose(found, expected, atol=1e-6)


def test_an_absent_signal_sends_zeros_and_takes_no_attention():
    z, w, w_u = normal(3, 5, 4), normal(3, 3, seed=1), normal(4, seed=2)
    found = connect((0, 1, 2), z, w, w_u, [True, True, False])[0]
    expected = [z[0], paper(z[:2], w[:2, :2], w_u)[1], 0 * z[2]]
    np.testing.assert_allclose(found, np.concatenate(expected, axis=1), atol=1e-6)


def test_batch_statistics_come_from_worn_rows_alone():
    waves, worn = 3 + 2 * normal(4, 9, 2), np.array([True, False, True, True])
    variables = BatchNorm(epsilon=1e-3).init(jax.random.key(0), waves, worn, False)
    train = jit(partial(BatchNorm(epsilon=1e-3).apply, training=True, mutable=["batch_stats"]))
    output, kept = train(variables, waves, worn)
    mean, variance = waves[worn].mean((0, 1)), waves[worn].var((0, 1))
    np.testing.assert_allclose(output[worn], (waves[worn] - mean) / variance**0.5, atol=1e-3)
    np.testing.assert_allclose(kept["batch_stats"]["mean"], 0.1 * mean, 1e-5)
    np.testing.assert_allclose(kept["batch_stats"]["variance"], 0.9 + 0.1 * variance, 1e-5)
    assert (train(variables, waves, worn & False)[1]["batch_stats"]["variance"] == 1).all()


def test_the_heart_is_the_first_signal_whatever_its_name():
    sensors = [Sensor(name, name[6:], ()) for name in ("chest_eda", "chest_temp", "wrist_bvp")]
    types = {"I": (2,), "II": (0,), "III": (0, 1, 2), "temp,chest_eda": (0, 1)}
    assert {name: senders_of(name, sensors) for name in types} == types
    with pytest.raises(InputError, match=r"I, II, III, search or sensors.*'IV'"):
        senders_of("IV", sensors)
