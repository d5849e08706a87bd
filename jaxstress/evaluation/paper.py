"""The switches that copy a paper's protocol. Each lets a test subject or a later sample in.

Nothing else in the package does, so a run with any of them is labelled, and its model is not saved.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxstress.errors import InputError, choose
from jaxstress.evaluation.metrics import decision_scores
from jaxstress.evaluation.splits import Split
from jaxstress.features.schema import SLICE_S

if TYPE_CHECKING:
    from jaxstress.data.recording import Recording, Signal, Study
    from jaxstress.features.sets import FeatureSet
    from jaxstress.features.table import FeatureTable
    from jaxstress.training.learner import Trial

# What each does, to follow "It".
SWITCHES = {
    "whole-recording": "normalises each person by all of their recorded time",
    "whole-baseline": "normalises each person by all of their rest, and scores that rest too",
    "signal-z-scores": "z-scores each raw signal by all of that person's recorded time",
    "task-z-scores": "z-scores EDA within each labelled stretch, by all of that stretch",
    "within-label": "uses the labels to leave out each window that starts before its stretch",
    "stop-on-test": "validates on the test subjects, for any stopping, search or fusion weights",
    "choose-on-test": "chooses connections or fusion weights once, by all test subjects' scores",
    "fit-on-everyone": "fits the scaler, and any stress index, on the test subjects too",
}
NORMALISING = ("whole-recording", "whole-baseline", "signal-z-scores")
CHOOSE_ON_TEST = "choose-on-test"
# Z-scores of EDA lie around this level, since no skin has a negative conductance.
Z_LEVEL_US = 20.0


@dataclass(frozen=True)
class PaperProtocol:
    """The `switches` that are on. Without any it is false, and changes nothing.

    `window_s` is the time behind a slice's features.
    """

    switches: tuple[str, ...] = ()
    window_s: float = SLICE_S

    @classmethod
    def of(cls, names: Sequence[str], window_s: float = SLICE_S) -> "PaperProtocol":
        for name in names:
            choose("paper_protocol", name, SWITCHES)
        if len(both := [name for name in NORMALISING if name in names]) > 1:
            raise InputError(f"A person is normalised once. Choose one of {', '.join(both)}.")
        return cls(tuple(name for name in SWITCHES if name in names), window_s)

    def __bool__(self) -> bool:
        return bool(self.switches)

    @property
    def normalises(self) -> bool:
        """Whether `normalise` takes the place of a calibration."""
        return any(name in self.switches for name in NORMALISING)

    @property
    def changes_inputs(self) -> bool:
        return self.normalises or self.trims or "task-z-scores" in self.switches

    @property
    def trims(self) -> bool:
        """Whether stretches start later than they did, so that their edges mean nothing."""
        return "within-label" in self.switches

    @property
    def stops_on_test(self) -> bool:
        return "stop-on-test" in self.switches

    @property
    def chooses_on_test(self) -> bool:
        return CHOOSE_ON_TEST in self.switches

    @property
    def fits_on_everyone(self) -> bool:
        return "fit-on-everyone" in self.switches

    def describe(self) -> str:
        done = "; it ".join(SWITCHES[name] for name in self.switches)
        return f"This run copies a paper's protocol, and holds for no new person. It {done}."

    def features(self, chosen: "FeatureSet") -> "FeatureSet":
        """The set as it is measured. Z-scores of whole signals replace the raw set's own scales."""
        if "signal-z-scores" not in self.switches:
            return chosen
        from jaxstress.features.waves import Raw

        if not isinstance(chosen, Raw):
            raise InputError("signal-z-scores needs the raw features. Choose whole-recording.")
        return replace(chosen, scaled=False)

    def rewrite(self, study: "Study") -> "Study":
        """The study whose features are measured."""
        # In this order, so that z-scores are those of a whole stretch.
        changes = {
            "task-z-scores": _with_task_z_scores,
            "within-label": partial(_trim_stretches, seconds=self.window_s - SLICE_S),
        }
        for change in (changes[name] for name in changes if name in self.switches):
            loaders = [partial(lambda do, load: do(load()), change, each) for each in study.loaders]
            study = replace(study, loaders=loaders)
        return study

    def apply_to_split(self, split: Split) -> Split:
        """The split as it is trained on. Stopping on the test slices frees any that validated."""
        if not self.stops_on_test:
            return split
        return replace(split, train=split.train | split.validate, validate=split.test)

    def normalise(self, table: "FeatureTable", method: str) -> "FeatureTable":
        """The table with each person's baseline, by a `Calibration`'s method."""
        from jaxstress.features.calibration import add_baselines, find_rest

        if "whole-baseline" in self.switches:
            own = [find_rest(table, subject) for subject in range(len(table.subjects))]
        else:
            own = [(table.subject == n) & ~table.extra for n in range(len(table.subjects))]
        slices = [np.flatnonzero(each) for each in own]
        if "signal-z-scores" not in self.switches:
            return add_baselines(table, slices, method)
        from jaxstress.features.waves import z_score_signals

        return z_score_signals(add_baselines(table, slices, "z-score"), slices)


def score_on_test(metric: str, trials: Sequence["Trial"], estimates: Iterable[Any]) -> float:
    """The mean of a metric over the folds' test slices, which `choose-on-test` chooses by."""
    scores = []
    for trial, own in zip(trials, estimates, strict=True):
        truth = trial.targets[trial.test]
        decided, classes = own[truth >= 0].argmax(1), len(trial.objective.names)
        scores.append(decision_scores(truth[truth >= 0], decided, classes)[metric])
    return float(np.mean(scores))


def _trim_stretches(recording: "Recording", seconds: float) -> "Recording":
    """The recording with each stretch starting so much later."""
    long_enough = (each for each in recording.stretches if each.end_s - each.start_s > seconds)
    later = [replace(each, start_s=each.start_s + seconds) for each in long_enough]
    return replace(recording, stretches=later)


def _with_task_z_scores(recording: "Recording") -> "Recording":
    """The recording with EDA z-scored within each stretch, and each time between two."""
    edges_s = sorted({s for each in recording.stretches for s in (each.start_s, each.end_s)})

    def scored(signal: "Signal") -> "Signal":
        times_s = signal.start_s + np.arange(len(signal.values)) / signal.rate_hz
        parts = np.split(np.ma.masked_invalid(signal.values), times_s.searchsorted(edges_s))
        scores = [(each - each.mean()) / (each.std() or 1) for each in parts if len(each)]
        return replace(signal, values=Z_LEVEL_US + np.ma.concatenate(scores).filled(np.nan))

    signals = {n: scored(s) if s.kind == "eda" else s for n, s in recording.signals.items()}
    return replace(recording, signals=signals)
