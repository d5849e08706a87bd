"""What a pretext asks for, and training with a carried cache."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
from hypothesis import given
from hypothesis import strategies as st

from jaxstress import caches, jit, nn, training
from jaxstress.nn.stepping import init_streams, scan_streams
from jaxstress.training.batches import Listed, Weighed, follow_streams, list_segments

ONE = nn.BCSA(2, (1,), caches.TimeScales(embed=8, heads=2))
ROWS = 24
FLAGS = st.lists(st.booleans(), min_size=ROWS, max_size=ROWS).map(np.array)


def as_data(values, starts, targets=None):
    present = np.ones((len(values), 1), bool)
    targets = np.full(len(values), -1) if targets is None else targets
    return training.Data(*map(jnp.asarray, (values[:, None], present, targets, np.cumsum(starts))))


@given(FLAGS, FLAGS, FLAGS, FLAGS.filter(lambda train: train.sum() > 1))
def test_a_forecast_never_reaches_past_its_segment_or_its_side(first, second, third, train):
    starts, values = first & second & third, np.arange(ROWS, dtype="f")
    fold = training.Fold(jnp.asarray(train), None)
    found = training.Pretext.forecast(ONE, as_data(values, starts), fold, (6, 12)).wanted
    scores = np.clip((values - values[train].mean()) / values[train].std(), -6, 6)
    for row, ahead in np.ndindex(ROWS, 2):
        span = slice(row + 1, later := row + ahead + 2)
        known = later <= ROWS and not starts[span].any() and (train[span] == train[row]).all()
        wanted = scores[later - 1] - scores[row] if known else np.nan
        np.testing.assert_allclose(found[row, ahead], wanted, atol=1e-5)


@given(FLAGS, FLAGS.filter(np.any))
def test_streams_go_on_where_they_ended_and_only_through_training_segments(starts, train):
    data, listed = as_data(np.zeros(ROWS, "f"), starts), Listed.of(jnp.asarray(train))
    walked = list_segments(data, listed)
    rows = np.hstack(
        [
            follow_streams(data, Weighed.of(listed, None), walked, step, 2, 5).rows
            for step in np.int32(range(5))
        ]
    )
    allowed = np.flatnonzero(np.isin(data.segment, data.segment[train]))
    for own in rows:
        assert [*own] == [*np.resize(np.roll(allowed, -[*allowed].index(own[0])), len(own))]


def test_streams_in_parts_give_what_each_gives_whole():
    random = np.random.default_rng(0)
    inputs, present = random.normal(size=(3, 12, 1)).astype("f"), random.random((3, 12, 1)) > 0.2
    starts, variables = random.random((3, 12)) > 0.8, jit(ONE.init)(jax.random.key(0), inputs)
    cache, parts, scan = init_streams(ONE, variables, 3), [], jit(scan_streams, static_argnums=0)
    for part in (np.s_[:, :6], np.s_[:, 6:]):
        cache, output = scan(ONE, variables, cache, inputs[part], present[part], starts[part])
        parts.append(output.logits)
    whole = jit(jax.vmap(lambda *own: nn.stream(ONE, variables, None, *own)[1].logits))
    np.testing.assert_allclose(np.hstack(parts), whole(inputs, present, starts), atol=1e-5)


def test_a_carried_cache_learns_a_memory_far_beyond_its_sequences():
    """A sign shows in a recording's first slices alone, and is asked from 200 slices later on."""
    signs, position = np.tile([1, -1], 12), np.arange(300)
    values, targets = (
        np.outer(signs, position < 60),
        np.where(position >= 260, signs[:, None] > 0, -1),
    )
    data = as_data(values.ravel().astype("f"), np.tile(position == 0, 24), targets.ravel())
    fold = training.Fold(data.targets >= 0, jax.random.key(0))

    def score(carries):
        start = ONE.init(fold.key, data.inputs[None, :1])
        options = {"steps": 200, "batch_size": 7, "sequence_length": 16, "carry_cache": carries}
        fitted = training.fit(ONE, start, data, fold, optimiser=optax.adam(2e-2), **options)
        logits = nn.stream(ONE, fitted.variables, None, *data[:2], data.starts)[1].logits
        return (logits.argmax(-1) == data.targets).mean(where=fold.train), fitted.losses.training

    (carried, falling), (_, flat) = (jit(score, static_argnums=0)(each) for each in (True, False))
    assert carried > 0.95 and falling[-1] < 0.2 and flat[-1] > 0.6
