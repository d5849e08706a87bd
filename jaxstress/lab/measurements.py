"""What the lab measures of a variant without a study: its scores on the tasks, and its costs.

It is trained on each task through the same network and `fit` as real data, and then streamed.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import lru_cache, partial
from itertools import product
from statistics import median
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Bool, UInt32

from jaxstress.backend.xla import host_device
from jaxstress.caches.builtin import SIZES
from jaxstress.caches.protocol import Variant
from jaxstress.caches.score import Score
from jaxstress.errors import InputError
from jaxstress.lab.latency import compile_step, draw_slices
from jaxstress.lab.tasks import REST_SLICES, WIDTHS, Streams, Task
from jaxstress.lab.timing import Contender
from jaxstress.nn.bcsa.module import BCSA
from jaxstress.nn.network import Network, Variables, variable_shapes
from jaxstress.nn.stepping import init_cache, init_streams, prepare_variables, step, step_streams
from jaxstress.progress import track
from jaxstress.storage.store import key_of
from jaxstress.training.batches import Data
from jaxstress.training.devices import Devices
from jaxstress.training.fitting import Fold, fit

BATCH, LEARNING_RATE = 16, 1e-2
TRAINING_STREAMS, TEST_STREAMS, TEST_SLICES = 256, 128, 320
# Accuracy is also measured up to this lag, which is past the trained length.
LONGEST_LAG = 128
FOLD_BYTES = 10**8
BURSTS = 10
MAX_CONTEXT = 200
LIMITS = {"seeds": (1, 100), "steps": (1, 10**5), "difficulty": (0.1, 10)}

Row = dict[str, Any]


class Plan(NamedTuple):
    """What the lab trains on, and how much. `difficulty` scales each task's own."""

    tasks: tuple[Task, ...]
    seeds: int = 3
    steps: int = 300
    difficulty: float = 1.0

    def validate(self) -> "Plan":
        for name, (low, high) in LIMITS.items():
            value = getattr(self, name)
            if not (isinstance(value, int | type(low)) and low <= value <= high):
                raise InputError(f"{name} must be from {low} to {high}, not {value!r}.")
        return self

    def lags(self, task: Task) -> int:
        """The task's longest lag in training."""
        return max(round(self.difficulty * task.difficulty), 1)

    @property
    def sequence_length(self) -> int:
        """A training sequence's slices. Half hold the longest lag, and what came just before."""
        return 2 * (max(map(self.lags, self.tasks)) + 4)


def score_on_tasks(variant: Variant, plan: Plan, devices: Devices) -> dict[str, list[Row]]:
    """A variant's `scores` for each task and seed, and those by `lags` in powers of two."""
    trained = track(_train_on_tasks(variant, plan, devices), "Tasks", len(plan.tasks) * plan.seeds)
    found: dict[str, list[Row]] = {"scores": [], "lags": []}
    for task, seed, right, lags in trained:
        (usual, long), (usual_lags, long_lags) = np.split(right, 2), np.split(lags, 2)
        row = {"task": task.name, "seed": seed}
        found["scores"].append(row | {"accuracy": usual[2 * usual_lags > plan.lags(task)].mean()})
        for lag in (2**power for power in range(LONGEST_LAG.bit_length())):
            if (band := (lag // 2 < long_lags) & (long_lags <= lag)).any():
                found["lags"].append(row | {"lag": lag, "accuracy": long[band].mean()})
    return found


def digest_tasks(plan: Plan) -> str:
    """A digest of the plan and of the streams that its tasks draw, whoever wrote those."""
    drawn = [
        _draw_streams(task, seed, plan) for task, seed in product(plan.tasks, range(plan.seeds))
    ]
    return key_of([each.name for each in plan.tasks], plan[1:], *jax.tree.leaves(drawn))


def _train_on_tasks(variant: Variant, plan: Plan, devices: Devices) -> Iterator[tuple[Any, ...]]:
    """Each task and seed, with which of the test streams' answers are right, and their lags."""
    static = (build_network(variant), plan.steps, plan.sequence_length)
    for group in devices.groups(product(plan.tasks, range(plan.seeds)), FOLD_BYTES):
        drawn = [_draw_streams(task, seed, plan) for task, seed in group.members]
        rights = group.fetch(devices.map(_train_and_test, static, (), *group.split(drawn)))
        for member, (_, test, _), right in zip(group.members, drawn, rights, strict=True):
            yield *member, right, test.lags


@lru_cache(maxsize=32)
def _draw_streams(task: Task, seed: int, plan: Plan) -> tuple[Streams, Streams, np.ndarray]:
    """Training streams, test streams at the plan's difficulty and at the longest lag, and a key."""
    draw, lags = task.draw, plan.lags(task)
    slices = max(TEST_SLICES, 2 * plan.sequence_length)
    train = draw([seed, 0], TRAINING_STREAMS, 2 * plan.sequence_length + REST_SLICES, lags)
    if not (2 * train.lags > lags).any():
        raise InputError(f"The task {task.name} asks nothing at a lag of over {lags // 2} slices.")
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
    # The inputs are of unit size as they are, so no scaler is fitted.
    start = network.init(jax.random.fold_in(fold.key, 0), data.inputs[None, :1])
    optimiser = optax.adam(optax.cosine_decay_schedule(LEARNING_RATE, steps))
    sizes = {"steps": steps, "batch_size": BATCH, "sequence_length": sequence_length}
    variables = fit(network, start, data, fold, optimiser=optimiser, **sizes).variables

    def decide(cache: Any, one: tuple[Any, ...]) -> tuple[Any, Array]:
        cache, output = step_streams(network, variables, cache, *one)
        return cache, output.logits.argmax(-1)

    empty = init_streams(network, variables, len(test.inputs))
    by_slice = tuple(each.swapaxes(0, 1) for each in test[:2])
    return test.targets == jax.lax.scan(decide, empty, by_slice)[1].T


class Cost(NamedTuple):
    """The bytes of one stream's cache, and XLA's count of one step's arithmetic."""

    state_bytes: int
    flops: int


def count_cost(network: Network) -> Cost:
    def unrolled(*arguments: Any) -> Any:
        # XLA counts a loop's body once. Without `jit`, a scan is traced as a Python loop.
        with jax.disable_jit():
            cache, output = step(network, *arguments)
        return cache, output.logits

    variables = jax.eval_shape(partial(prepare_variables, network), variable_shapes(network))
    cache = jax.eval_shape(partial(init_cache, network), variables)
    inputs = np.zeros(sum(network.widths), np.float32), np.ones(len(network.widths), bool)
    with jax.default_device(host_device()):  # an accelerator's plugin gives no count
        analysis: Any = jax.jit(unrolled).lower(variables, cache, *inputs).cost_analysis()
    return Cost(_count_bytes(cache), int(analysis["flops"]))


def _count_bytes(tree: Any) -> int:
    return sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(tree))


def random_variables(network: Network) -> Variables:
    """Weights to time a network with, drawn from their shapes: `init` is slow to compile."""
    random = np.random.default_rng(0)

    def draw(path: Any, leaf: jax.ShapeDtypeStruct) -> np.ndarray:
        centre = jax.tree_util.keystr(path[-1:], simple=True) in ("scale", "gain")
        return random.normal(centre, 0.1, leaf.shape).astype(leaf.dtype)

    return jax.tree.map_with_path(draw, variable_shapes(network))


def build_network(variant: Variant) -> BCSA:
    return BCSA(classes=2, widths=WIDTHS, variant=variant)


def measure_costs(variant: Variant) -> Row:
    """A row of costs. The time is the fastest burst's median, so a busy moment does not count."""
    network = build_network(variant)
    make = partial(compile_step, network, random_variables(network))
    contender = Contender(make, [*draw_slices(network)])
    step_us = round(1e6 * min(median(contender.time_burst()) for _ in range(BURSTS)), 1)
    return {"context": variant.context, **count_cost(network)._asdict(), "step_us": step_us}


def match_state(variant: Variant) -> Variant:
    """The variant with the largest state that is no larger than that of `Score`, or its smallest.

    Its context changes. If that changes no state, its heads do.
    """
    budget = _count_state(Score(**{name: getattr(Variant, name) for name in SIZES}))
    contexts = (replace(variant, context=each) for each in range(2, MAX_CONTEXT + 1))
    divisors = (each for each in range(variant.embed, 0, -1) if variant.embed % each == 0)
    for others in (contexts, (replace(variant, heads=each) for each in divisors)):
        best = first = next(others)
        for other in others:
            if not _count_state(best) < _count_state(other) <= budget:
                break
            best = other
        if best is not first or _count_state(other) > _count_state(first):
            return best
    return variant


def describe_equal(variant: Variant) -> Row:
    """The sizes that `match_state` gives a variant."""
    equal = match_state(variant)
    state_bytes = count_cost(build_network(equal)).state_bytes
    return {"context": equal.context, "heads": equal.heads, "state_bytes": state_bytes}


def _count_state(variant: Variant) -> int:
    return _count_bytes(jax.eval_shape(variant.init))
