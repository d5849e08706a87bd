import jax
import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxstress.training.batches import (
    SCORED_SLICES,
    Data,
    Lengths,
    Listed,
    Weighed,
    cut_batch,
    draw_batch,
    drop_sensors,
)

SLICES = 40
masks = st.lists(st.booleans(), min_size=SLICES, max_size=SLICES).filter(any).map(np.array)


def numbered(segment):
    """Each slice's input and target are its number."""
    numbers = np.arange(len(segment))
    return Data(np.float32(numbers[:, None]), np.ones((len(segment), 1), bool), numbers, segment)


def seen_in(batch, sequence):
    return np.asarray(batch.inputs)[sequence, batch.present[sequence, :, 0], 0].astype(int)


@given(mask=masks, cuts=st.sets(st.integers(1, SLICES - 1), max_size=4), seed=st.integers(0, 99))
def test_sequences_stay_in_one_segment_and_score_only_listed_slices(mask, cuts, seed):
    rng = np.random.default_rng(seed)
    segment = np.searchsorted(sorted(cuts), np.arange(SLICES), "right")
    rank, place = rng.integers(mask.sum(), size=6), rng.integers(SCORED_SLICES, size=6)
    batch = cut_batch(numbered(segment), Listed.of(mask), rank, place, Lengths(0, 3, SCORED_SLICES))

    for sequence, anchor in enumerate(np.flatnonzero(mask)[rank]):
        seen = seen_in(batch, sequence)
        scored = np.asarray(batch.targets)[sequence, batch.scored[sequence]]
        assert (np.diff(seen) == 1).all()
        assert set(segment[seen]) == {segment[anchor]}
        assert anchor in scored
        assert mask[scored].all()
    assert not batch.scored[:, :3].any()


def test_a_sequence_begins_with_the_pinned_start_of_its_segment():
    data, listed = numbered(np.arange(SLICES) // 20), Listed.of(np.ones(SLICES, bool))
    lengths = Lengths(pinned=3, burn_in=2, scored=SCORED_SLICES)
    batch = cut_batch(data, listed, np.array([30, 22]), np.array([0, 0]), lengths)
    far, near = (list(seen_in(batch, sequence)) for sequence in (0, 1))
    assert far == [20, 21, 22, *range(28, 38)]
    assert near == list(range(20, 30))


def test_sensor_dropout_leaves_each_sequence_a_sensor_that_it_had():
    present = np.ones((4000, 2, 4), bool)
    present[..., 3] = False
    assert (drop_sensors(jax.random.key(0), present, 0.999).sum(-1) >= 1).all()
    kept = drop_sensors(jax.random.key(0), present, 0.25)
    assert not kept[..., 3].any()
    assert abs(kept[..., :3].mean() - (0.75 + 0.25**3 / 3)) < 0.015


def draw_many(mask, weights, sequences, lengths, steps):
    data, weighed = (
        numbered(np.zeros(len(mask), int)),
        Weighed.of(Listed.of(jax.device_put(mask)), weights),
    )
    keys = jax.random.split(jax.random.key(0), steps)
    draw = jax.vmap(lambda key: draw_batch(key, data, weighed, sequences, lengths))
    return jax.device_get(jax.jit(draw)(keys))


def test_every_batch_has_each_class_by_its_weight_and_no_unlisted_slice():
    mask = np.arange(200) % 50 < 40
    weights = np.where(np.arange(200) < 50, 3.0, 1.0)
    batch = draw_many(mask, weights, 8, Lengths(0, 0, 1), 50)
    assert mask[batch.rows].all() and (batch.weights == 1).all()
    assert ((batch.rows < 50).sum((1, 2)) == 4).all()


@settings(max_examples=5)
@given(st.integers(0, 1000))
def test_each_slice_counts_by_its_weight_on_average_though_it_shares_a_sequence(seed):
    random = np.random.default_rng(seed)
    mask, weights = random.random(60) < 0.8, random.choice([0.0, 1.0, 5.0], 60)

    def count(weights):
        batch = draw_many(mask, weights, 16, Lengths(0, 2, 4), 4000)
        return np.bincount(batch.rows.ravel(), batch.weights.ravel(), 60)

    # Slices near a gap lie in fewer sequences, whatever the weights.
    ratio = count(weights)[mask] / count(None)[mask]
    np.testing.assert_allclose(ratio, weights[mask] / weights[mask].mean(), rtol=0.1)
