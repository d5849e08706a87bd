"""A variant trained on each task, through the same network and `fit` as real data, and streamed."""

from collections.abc import Iterator, Sequence
from functools import lru_cache
from itertools import product
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Bool, UInt32

from jaxstress.caches.protocol import Variant
from jaxstress.errors import InputError
from jaxstress.lab.tasks import REST_SLICES, TASKS, WIDTHS, Streams
from jaxstress.nn.bcsa.module import BCSA
from jaxstress.nn.stepping import init_streams, step_streams
from jaxstress.training.batches import Data
from jaxstress.training.devices import Devices
from jaxstress.training.fitting import Fold, fit

BATCH, LEARNING_RATE = 16, 1e-2
TRAINING_STREAMS, TEST_STREAMS, TEST_SLICES = 256, 128, 320
# Accuracy is also measured up to this lag, which is past the trained length.
LONGEST_LAG = 128
FOLD_BYTES = 10**8
LIMITS = {"seeds": (1, 100), "steps": (1, 10**5), "difficulty": (0.1, 10)}


class Plan(NamedTuple):
    """How much the lab trains. `difficulty` scales each task's own."""

    seeds: int = 3
    steps: int = 300
    difficulty: float = 1.0

    def checked(self) -> "Plan":
        for name, (low, high) in LIMITS.items():
            value = getattr(self, name)
            if not (isinstance(value, int | type(low)) and low <= value <= high):
                raise InputError(f"{name} must be from {low} to {high}, not {value!r}.")
        return self

    def lags(self, task: str) -> int:
        return max(round(self.difficulty * TASKS[task].difficulty), 1)

    @property
    def sequence_length(self) -> int:
        """A training sequence's slices. Half hold the longest lag, and what came just before."""
        return 2 * (max(map(self.lags, TASKS)) + 4)


class Score(NamedTuple):
    """A task's `accuracy` over the longer half of the trained lags, and by powers of two."""

    task: str
    seed: int
    accuracy: float
    by_lag: dict[int, float]


def network_of(variant: Variant) -> BCSA:
    return BCSA(classes=2, widths=WIDTHS, variant=variant)


def task_scores(variant: Variant, plan: Plan, devices: Devices) -> Iterator[Score]:
    static = (network_of(variant), plan.steps, plan.sequence_length)
    for group in devices.groups(product(TASKS, range(plan.seeds)), FOLD_BYTES):
        drawn = [_draw_streams(task, seed, plan) for task, seed in group.members]
        rights = group.fetch(devices.map(_train_and_test, static, (), *group.split(drawn)))
        for (task, seed), (_, test, _), right in zip(group.members, drawn, rights, strict=True):
            (usual, long), (usual_lags, long_lags) = np.split(right, 2), np.split(test.lags, 2)
            ends = 2 ** np.arange(int(np.log2(LONGEST_LAG)) + 1)
            by_lag = {
                int(end): float(long[(end // 2 < long_lags) & (long_lags <= end)].mean())
                for end in ends
            }
            yield Score(task, seed, float(usual[2 * usual_lags > plan.lags(task)].mean()), by_lag)


@lru_cache(maxsize=32)
def _draw_streams(task: str, seed: int, plan: Plan) -> tuple[Streams, Streams, np.ndarray]:
    """Training streams, test streams at the plan's difficulty and at the longest lag, and a key."""
    draw, lags = TASKS[task].draw, plan.lags(task)
    slices = max(TEST_SLICES, 2 * plan.sequence_length)
    train = draw([seed, 0], TRAINING_STREAMS, 2 * plan.sequence_length + REST_SLICES, lags)
    tests = (draw([seed, 1], TEST_STREAMS, slices, each) for each in (lags, LONGEST_LAG))
    key = np.random.SeedSequence(seed).generate_state(2)
    return train, Streams(*map(np.concatenate, zip(*tests, strict=True))), key


def _train_and_test(
    static: Sequence[Any], _: tuple[()], train: Streams, test: Streams, key: UInt32[Array, " 2"]
) -> Bool[Array, "stream slice"]:
    """Train on some streams, and give which of the answers on the others are right."""
    network, steps, sequence_length = static
    segment = jnp.indices(train.targets.shape)[0]
    data = Data(*(jax.lax.collapse(jnp.asarray(each), 0, 2) for each in (*train[:3], segment)))
    fold = Fold(data.targets >= 0, jax.random.wrap_key_data(key))
    variables = fit(
        network,
        # The inputs are of unit size as they are, so no scaler is fitted.
        network.init(jax.random.fold_in(fold.key, 0), data.inputs[None, :1]),
        data,
        fold,
        optimiser=optax.adam(optax.cosine_decay_schedule(LEARNING_RATE, steps)),
        steps=steps,
        batch_size=BATCH,
        sequence_length=sequence_length,
    ).variables

    def decide(cache: Any, one: tuple[Any, ...]) -> tuple[Any, Array]:
        cache, output = step_streams(network, variables, cache, *one)
        return cache, output.logits.argmax(-1)

    empty = init_streams(network, variables, len(test.inputs))
    by_slice = tuple(each.swapaxes(0, 1) for each in test[:2])
    return test.targets == jax.lax.scan(decide, empty, by_slice)[1].T
