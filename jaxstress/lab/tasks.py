"""Generated tasks that only memory solves, after Zoology and MAD-Lab, shaped like physiology.

Each has two sensors and two classes that are equally likely, so chance is 0.5. The noise is too
small to hide anything, so a model with perfect memory makes no error. A stream is a series of
trials, and a slice's lag is how far back the last thing lies that its answer needs.

Zoology is by Arora et al. (2023), and MAD-Lab by Poli et al. (2024). The tasks go through BCSA and
`fit` as real data does, in sequences of 48 slices. `recall` is scored at lags of 3 and 4, and the
others at 11 to 20. `--difficulty` multiplies those lags.

Tasks:
    response: When one sensor responds, was the other's last event a rise or a fall?
    baseline: Is the level above or below that of the stream's first rest?
    order: Which sensor had its event first?
    dropout: Was a sensor high or low before it dropped out?
    recall: Which value came with the key that the other sensor now shows?
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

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


def _response(random: np.random.Generator, difficulty: int) -> _Trial:
    trial = _Trial(random, 1, difficulty)
    trial.sensors[0, 0, :2] = 1, trial.sign
    trial.sensors[0, 1:, 1] = random.choice([-1, 1], difficulty)
    responds = random.random(difficulty) < 0.7
    trial.sensors[1, 1:, 0], trial.lags[1:] = responds, trial.lags[1:] * responds
    return trial


def _baseline(random: np.random.Generator, difficulty: int) -> _Trial:
    trial = _Trial(random, REST_SLICES, difficulty)
    trial.sensors[0, :, 0] = random.uniform(-5, 5) + 0.6 * trial.sign * (trial.lags > 0)
    trial.sensors[0, :REST_SLICES, 1] = 1
    return trial


def _order(random: np.random.Generator, difficulty: int) -> _Trial:
    trial = _Trial(random, 1 + (apart := int(random.integers(1, 4))), difficulty)
    trial.sensors[[0, 1][:: trial.sign], [0, apart], 0] = 1
    return trial


def _dropout(random: np.random.Generator, difficulty: int) -> _Trial:
    trial = _Trial(random, 4, difficulty)
    trial.sensors[0, :4, 0], trial.present[4:, 0] = trial.sign, False
    return trial


def _recall(random: np.random.Generator, difficulty: int) -> _Trial:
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
    return trial


@dataclass(frozen=True)
class Task:
    """A question and its trials. `difficulty` is the longest lag. Without `repeats`, one trial."""

    question: str
    trial: Callable[[np.random.Generator, int], _Trial]
    difficulty: int = 20
    repeats: bool = True

    def draw(self, seed: list[int], streams: int, slices: int, difficulty: int) -> Streams:
        random = np.random.default_rng(seed)

        def draw_stream() -> list[np.ndarray]:
            trials = [self.trial(random, difficulty).streams()]
            while self.repeats and sum(len(each.lags) for each in trials) < slices:
                trials.append(self.trial(random, difficulty).streams())
            rest = _Trial(random, slices, 0).streams()
            return [np.concatenate(each)[:slices] for each in zip(*trials, rest, strict=True)]

        drawn = [draw_stream() for _ in range(streams)]
        inputs, present, targets, lags = map(np.stack, zip(*drawn, strict=True))
        inputs += random.uniform(-NOISE, NOISE, inputs.shape)
        return Streams(inputs.astype("f4"), present, targets.astype("i4"), lags.astype("i4"))


TASKS = {
    "response": Task(
        "When one sensor responds, was the other's last event a rise or a fall?", _response
    ),
    "baseline": Task(
        "Is the level above or below that of the stream's first rest?", _baseline, repeats=False
    ),
    "order": Task("Which sensor had its event first?", _order),
    "dropout": Task("Was a sensor high or low before it dropped out?", _dropout),
    "recall": Task("Which value came with the key that the other sensor now shows?", _recall, 4),
}
