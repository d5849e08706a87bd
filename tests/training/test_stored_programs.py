"""Traced programs on disk."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxstress.caches import KV, Score
from jaxstress.nn import BCSA
from jaxstress.storage.programs import trace_once
from jaxstress.training.fitting import Fitted

NETWORK = BCSA(classes=2, widths=(1,))


@dataclass(frozen=True)
class Own(Score):
    pass


@pytest.fixture
def traces(monkeypatch, tmp_path):
    """Runs a small program under some facts, and tells whether it had to be traced."""
    monkeypatch.setenv("JAXSTRESS_CACHE", str(tmp_path))
    monkeypatch.setenv("JAXSTRESS_KEEP_PROGRAMS", "1")

    def run(facts, size=3):
        traced, values = [], jnp.arange(size)

        def function(tree):
            traced.append(True)
            return Fitted({"twice": 2 * tree["values"]}, tree["values"].sum(), None)

        result = jax.jit(trace_once(facts, function, {"values": values}))({"values": values})
        np.testing.assert_equal(
            jax.device_get(result),
            ({"twice": 2 * np.arange(size)}, sum(range(size)), None, None, None),
        )
        return bool(traced)

    return run


def test_a_program_is_trace_once_for_its_facts_and_shapes(traces):
    assert [traces(NETWORK), traces(NETWORK.clone())] == [True, False]
    others = [NETWORK.clone(variant=KV()), NETWORK.clone(variant=Score(context=6))]
    assert all(map(traces, others)) and traces(NETWORK, size=4)
    with jax.default_matmul_precision("highest"):
        assert traces(NETWORK)


@pytest.mark.parametrize("facts", [NETWORK.clone(variant=Own()), (1, lambda: 0), [1], np.ones(1)])
def test_nothing_is_kept_of_a_users_code_or_of_what_has_no_plain_description(traces, facts):
    assert traces(facts) and traces(facts)


def test_nothing_is_kept_unless_it_is_asked_for(traces, monkeypatch):
    monkeypatch.delenv("JAXSTRESS_KEEP_PROGRAMS")
    assert traces(NETWORK) and traces(NETWORK)


def test_a_damaged_entry_is_made_again(traces, tmp_path):
    traces(NETWORK)
    (path,) = tmp_path.glob("compiled/*.npz")
    path.write_bytes(path.read_bytes()[:-9])
    assert [traces(NETWORK), traces(NETWORK)] == [True, False]
