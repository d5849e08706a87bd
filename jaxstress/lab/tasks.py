"""Generated tasks that only memory solves, after Zoology and MAD-Lab, shaped like physiology.

Each has two sensors and two classes that are equally likely, so chance is 0.5. The noise is too
small to hide anything, so a model with perfect memory makes no error. A stream is a series of
trials, and a slice's lag is how far back the last thing lies that its answer needs.

Zoology is by Arora et al. (2023), and MAD-Lab by Poli et al. (2024). The tasks go through BCSA and
`fit` as real data does, in sequences of 48 slices. `recall` is scored at lags of 3 and 4, and the
others at 11 to 20. `--difficulty` multiplies those lags.

A task of your own is a function `draw(random, lags)` of a NumPy generator and the longest lag.
Its docstring is its question. It gives one trial as four arrays: the inputs `[slice, 12]`, six for
each sensor; which sensors are present `[slice, 2]`; the targets `[slice]`, 0 or 1, and -1 where
nothing is asked; and each question's lag `[slice]`. Give it to `--tasks` as `module:Name`.

Tasks:
    response: When one sensor responds, was the other's last event a rise or a fall?
    baseline: Is the level above or below that of the stream's first rest?
    order: Which sensor had its event first?
    dropout: Was a sensor high or low before it dropped out?
    recall: Which value came with the key that the other sensor now shows?
"""

import inspect
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxstress.errors import InputError, choose, refusing
from jaxstress.registry import find_own, is_own

CHANCE, BEST = 0.5, 1.0
WIDTHS = (6, 6)
NOISE = 0.1
REST_SLICES = 20
KEYS = WIDTHS[0] - 1


class Streams(NamedTuple):
    """A task's inputs and answers. `targets` are -1, and `lags` 0, where a slice asks nothing."""

    inputs: Float[np.ndarray, "*stream slice column"]
    present: Bool[np.ndarray, "*stream slice sensor"]
    targets: Int[np.ndarray, "*stream slice"]
    lags: Int[np.ndarray, "*stream slice"]


class _Trial:
    """Slices of silence, of which the last `lags` ask for a random answer."""

    def __init__(self, random: np.random.Generator, lead: int, lags: int) -> None:
        self.sign = random.choice([-1, 1])
        self.sensors = np.zeros((2, lead + lags, WIDTHS[0]))
        self.present = np.ones((lead + lags, 2), bool)
        self.lags = np.r_[np.zeros(lead, int), 1 : lags + 1]
        self.signs = np.full(lead + lags, self.sign)

    def streams(self) -> Streams:
        targets = np.where(self.lags > 0, self.signs > 0, -1)
        return Streams(np.hstack([*self.sensors]), self.present, targets, self.lags)


def _draw_response(random: np.random.Generator, difficulty: int) -> Streams:
    trial = _Trial(random, 1, difficulty)
    trial.sensors[0, 0, :2] = 1, trial.sign
    trial.sensors[0, 1:, 1] = random.choice([-1, 1], difficulty)
    responds = random.random(difficulty) < 0.7
    trial.sensors[1, 1:, 0], trial.lags[1:] = responds, trial.lags[1:] * responds
    return trial.streams()


def _draw_baseline(random: np.random.Generator, difficulty: int) -> Streams:
    trial = _Trial(random, REST_SLICES, difficulty)
    trial.sensors[0, :, 0] = random.uniform(-5, 5) + 0.6 * trial.sign * (trial.lags > 0)
    trial.sensors[0, :REST_SLICES, 1] = 1
    return trial.streams()


def _draw_order(random: np.random.Generator, difficulty: int) -> Streams:
    trial = _Trial(random, 1 + (apart := int(random.integers(1, 4))), difficulty)
    trial.sensors[[0, 1][:: trial.sign], [0, apart], 0] = 1
    return trial.streams()


def _draw_dropout(random: np.random.Generator, difficulty: int) -> Streams:
    trial = _Trial(random, 4, difficulty)
    trial.sensors[0, :4, 0], trial.present[4:, 0] = trial.sign, False
    return trial.streams()


def _draw_recall(random: np.random.Generator, difficulty: int) -> Streams:
    """A trial of keys with values. No key comes twice within reach of a question."""
    trial, slices = _Trial(random, difficulty, 4 * difficulty), 5 * difficulty
    axes = np.vstack([np.eye(KEYS), -np.eye(KEYS)])
    keys = np.resize(axes[random.permutation(2 * KEYS)], (slices, KEYS))
    if difficulty >= 2 * KEYS:
        keys = random.normal(size=(slices, KEYS))
        keys /= np.linalg.norm(keys, axis=1, keepdims=True)
    values = random.choice([-1, 1], slices)
    trial.lags[difficulty:] = random.integers(1, difficulty + 1, slices - difficulty)
    asked = np.arange(slices) - trial.lags
    trial.sensors[0], trial.signs = np.column_stack([keys, values]), values[asked]
    trial.sensors[1, difficulty:, :KEYS] = keys[asked][difficulty:]
    return trial.streams()


@dataclass(frozen=True)
class Task:
    """A question and its trials. `difficulty` is the longest lag. Without `repeats`, one trial."""

    name: str
    question: str
    trial: Callable[[np.random.Generator, int], Any]
    difficulty: int = 20
    repeats: bool = True

    def draw(self, seed: list[int], streams: int, slices: int, difficulty: int) -> Streams:
        random = np.random.default_rng(seed)

        def draw_stream() -> list[np.ndarray]:
            trials = [self._draw_trial(random, difficulty)]
            while self.repeats and sum(len(each.lags) for each in trials) < slices:
                trials.append(self._draw_trial(random, difficulty))
            rest = _Trial(random, slices, 0).streams()
            return [np.concatenate(each)[:slices] for each in zip(*trials, rest, strict=True)]

        drawn = [draw_stream() for _ in range(streams)]
        inputs, present, targets, lags = map(np.stack, zip(*drawn, strict=True))
        inputs += random.uniform(-NOISE, NOISE, inputs.shape)
        return Streams(inputs.astype("f4"), present, targets.astype("i4"), lags.astype("i4"))

    def _draw_trial(self, random: np.random.Generator, difficulty: int) -> Streams:
        remedy = "Give inputs [slice, 12], present [slice, 2], targets [slice] and lags [slice]."
        with refusing(f"The task {self.name} gives no trial", remedy):
            trial = Streams(
                *map(np.asarray, self.trial(random, difficulty), (float, bool, int, int))
            )
            slices = max(len(trial.lags), 1)
            wanted = [(slices, sum(WIDTHS)), (slices, len(WIDTHS)), (slices,), (slices,)]
            if (shapes := [each.shape for each in trial]) != wanted or trial.targets.max() > 1:
                raise ValueError(f"its shapes are {shapes}, or a target is over 1")
        return trial._replace(lags=trial.lags * (trial.targets >= 0))


_BUILT_IN = (
    Task(
        "response",
        "When one sensor responds, was the other's last event a rise or a fall?",
        _draw_response,
    ),
    Task(
        "baseline",
        "Is the level above or below that of the stream's first rest?",
        _draw_baseline,
        repeats=False,
    ),
    Task("order", "Which sensor had its event first?", _draw_order),
    Task("dropout", "Was a sensor high or low before it dropped out?", _draw_dropout),
    Task(
        "recall", "Which value came with the key that the other sensor now shows?", _draw_recall, 4
    ),
)
TASKS = {each.name: each for each in _BUILT_IN}


def read_tasks(asked: Sequence[Any]) -> tuple[Task, ...]:
    """The task for each name or function. Without any, all that are built in."""
    tasks = tuple(
        dict.fromkeys(map(_read_task, [asked] if isinstance(asked, str) else asked or TASKS))
    )
    if len({each.name for each in tasks}) < len(tasks):
        raise InputError("Two tasks have one name. Rename one of the functions.")
    return tasks


def _read_task(given: Any) -> Task:
    if isinstance(given, str) and not is_own(given):
        return choose("task", given, TASKS)
    draw = find_own("task", given) if isinstance(given, str) else given
    return Task(getattr(draw, "__name__", "own"), inspect.getdoc(draw) or "", draw)
