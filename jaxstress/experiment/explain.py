"""What the folds' models rely on: sensor subsets, a lost sensor, features and attention."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from jaxtyping import Bool, Float
from scipy.ndimage import maximum_filter1d

from jaxstress.evaluation.metrics import CLASS_METRICS, decision_scores
from jaxstress.evaluation.objectives import UNSCORED
from jaxstress.experiment.explain_plan import (
    FEATURE_SLICES,
    Probes,
    Slices,
    budget_of,
    probes_within,
    sample_slices,
)
from jaxstress.experiment.problem import Problem
from jaxstress.experiment.run import Explanation, Subset
from jaxstress.features.table import FeatureTable
from jaxstress.nn.network import Network
from jaxstress.settings.resolve import Job
from jaxstress.training.devices import Devices
from jaxstress.training.learner import Outcome
from jaxstress.training.views import Viewed, Views, stream_views

# Places on the axis `metric`.
ACCURACY, BALANCED = map(CLASS_METRICS.index, ("accuracy", "balanced_accuracy"))

Seen = Bool[np.ndarray, "view #slice #sensor"]


def explain(
    problem: Problem, job: Job, outcomes: Sequence[Outcome], devices: Devices
) -> Explanation | None:
    """What the folds' models rely on, or None unless the job asks for that."""
    if not job.explain:
        return None
    model: Any = job.model
    network = model.network(problem.table.sensors, len(problem.targets.objective.names))
    probes = probes_within(budget_of(model, network, outcomes), problem.table)
    folds = _Folds(problem, network, [*_by_subject(problem, outcomes)], devices, probes)
    scores = np.mean(list(folds.subset_scores()), axis=0)
    of_subset, every = dict(zip(probes.subsets, scores, strict=False)), probes.subsets[-1]
    rests = {n: tuple(s for s in every if s not in part) for n, part in probes.sensors.items()}
    absent = {name: of_subset[every] - of_subset[rest] for name, rest in rests.items() if rest}
    lost = dict(zip(probes.sensors, of_subset[every] - scores[len(of_subset) :], strict=False))
    losses, attention = (np.mean(each, 0) for each in zip(*folds.feature_losses(), strict=True))
    moved, missed = losses.tolist()
    parts = probes.sensors | probes.features
    return Explanation(
        subsets=tuple(Subset(subset, *row.tolist()) for subset, row in of_subset.items()),
        sensor_importance=_by_metric(absent),
        lost_midstream=_by_metric(lost),
        feature_importance={
            "balanced_accuracy": dict(zip(probes.features, missed, strict=True)),
            "probability": dict(zip(probes.features, moved, strict=True)),
        },
        attention=_attention_maps(attention, len(every), network),
        groups={name: members for name, members in parts.items() if members != (name,)},
        notes=tuple(_notes(problem.table, probes, folds.sampled)),
    )


def _by_metric(losses: dict[str, Float[np.ndarray, " metric"]]) -> dict[str, dict[str, float]]:
    """Each sensor's losses, by metric and then by sensor."""
    places = {CLASS_METRICS[place]: place for place in (ACCURACY, BALANCED)}
    return {m: {name: float(row[at]) for name, row in losses.items()} for m, at in places.items()}


def _by_subject(problem: Problem, outcomes: Sequence[Outcome]) -> Iterator[Outcome]:
    """A part of a fold for each subject that it scores, so that means are over subjects."""
    for each in outcomes:
        subject = problem.table.subject[each.tested]
        for own in np.unique(subject[problem.targets.values[each.tested] != UNSCORED]):
            rows = subject == own
            yield replace(
                each,
                tested=each.tested[rows],
                segment=each.segment[rows],
                estimates=each.estimates[rows],
                restarted=None,
            )


class _Folds:
    """Streams each fold's model over its own test subject."""

    def __init__(
        self,
        problem: Problem,
        network: Network,
        outcomes: Sequence[Outcome],
        devices: Devices,
        probes: Probes,
    ) -> None:
        self.table, self.targets = problem.table, problem.targets.values
        self.inputs, self.classes = (
            problem.table.model_values(),
            len(problem.targets.objective.names),
        )
        self.network, self.outcomes, self.devices, self.probes = network, outcomes, devices, probes
        self.for_features = [
            sample_slices(o.tested, self.targets, FEATURE_SLICES) for o in outcomes
        ]
        whole = [self._around_labels(outcome) for outcome in outcomes]
        self.sampled = max(map(len, whole)) > probes.slices
        self.for_sensors = [
            sample_slices(index, self.targets, probes.slices)
            if len(index) > probes.slices
            else index
            for index in whole
        ]

    def subset_scores(self) -> Iterator[Float[np.ndarray, "view metric"]]:
        """Each fold's scores for each subset, then for each sensor lost in mid-stream."""
        sensors, parts = [sensor.name for sensor in self.table.sensors], self.probes.sensors
        masks = _members(sensors, self.probes.subsets)[:, None]
        alone = _members(sensors, parts.values())[: len(parts) * (len(parts) > 1), None]
        late = _second_halves(self.table)

        def seen(index: Slices) -> Seen:
            return np.concatenate([masks.repeat(len(index), 1), ~(alone & late[index, None])])

        columns = np.ones((len(masks) + len(alone), len(self.table.columns)), bool)
        for index, (rows, _) in self._stream(self.for_sensors, columns, seen):
            yield self._scores(index, rows)

    def feature_losses(self) -> Iterator[tuple[Float[np.ndarray, "2 feature"], np.ndarray]]:
        """The probability that moves, and the balanced accuracy lost, without each feature.

        Each fold also gives its attention with all features, as `Viewed` has it.
        """
        kept = ~_members(self.table.columns, [(), *self.probes.features.values()])
        for index, (rows, attention) in self._stream(self.for_features, kept):
            balanced = self._scores(index, rows)[:, BALANCED]
            moved = np.abs(rows[1:] - rows[0]).sum(-1).mean(-1) / 2
            yield np.stack([moved, balanced[0] - balanced[1:]]), attention

    def _scores(
        self, index: Slices, rows: Float[np.ndarray, "view slice class"]
    ) -> Float[np.ndarray, "view metric"]:
        scored = self.targets[index] != UNSCORED
        truth, decisions = self.targets[index][scored], rows[:, scored].argmax(-1)
        scores = (decision_scores(truth, each, self.classes) for each in decisions)
        return np.array([[each[name] for name in CLASS_METRICS] for each in scores])

    def _around_labels(self, outcome: Outcome) -> Slices:
        """All slices that a scored one depends on."""
        reach = self.network.reach
        if reach is None or self.network.pinned:
            return outcome.tested
        scored = self.targets[outcome.tested] != UNSCORED
        return outcome.tested[maximum_filter1d(scored, reach, origin=-(reach // 2))]

    def _stream(
        self,
        indices: Sequence[Slices],
        columns: Bool[np.ndarray, "view column"],
        seen: Callable[[Slices], Seen] | None = None,
    ) -> Iterator[tuple[Slices, Viewed]]:
        def views(outcome: Outcome, index: Slices) -> Views:
            sensors = seen(index) if seen else np.ones((len(columns), 1, 1), bool)
            segment = outcome.segment[np.searchsorted(outcome.tested, index)]
            present = self.table.present[index] & sensors & outcome.sensors
            return Views(outcome.variables, self.inputs[index], segment, present, columns)

        # One length for sensors and features lets them share a compiled program.
        longest = max(map(len, [*self.for_features, *self.for_sensors]))
        folds = map(views, self.outcomes, indices)
        return zip(indices, stream_views(self.devices, self.network, folds, longest), strict=True)


def _members(
    names: Sequence[str], groups: Iterable[Sequence[str]]
) -> Bool[np.ndarray, "group name"]:
    return np.array([[name in group for name in names] for group in map(set, groups)])


def _notes(table: FeatureTable, probes: Probes, sampled: bool) -> Iterator[str]:
    yield f"Features and attention were measured on up to {FEATURE_SLICES} slices of each subject."
    if sampled:
        yield (
            f"To cost no more than training, sensors were measured on up to {probes.slices:,} "
            "slices of each subject, so their scores differ from the run's own."
        )
    if len(probes.sensors) < len(table.sensors):
        yield (
            f"The {len(table.sensors)} sensors were left out in {len(probes.sensors)} groups of "
            "neighbours of one kind, and not one by one."
        )
    if list(probes.features) != table.columns:
        yield (
            f"The {len(table.columns):,} feature columns were left out in {len(probes.features)} "
            "groups, each from all the sensors of a kind at once."
        )


def _attention_maps(flat: np.ndarray, sensors: int, network: Any) -> list[Any] | None:
    """Each query's row sums to one again, as it would without the empty slots of a cold start."""
    if not len(flat):
        return None
    context = network.variant.context
    queries = context if len(flat) >= (sensors * context) ** 2 else 1
    maps = flat.reshape(sensors, sensors, queries, -1).astype(float)
    return (maps / np.maximum(maps.sum(-1, keepdims=True), 1e-9)).round(4).tolist()


def _second_halves(table: FeatureTable) -> Bool[np.ndarray, " slice"]:
    starts, ends = table.stretch_edges()
    return np.concatenate([np.arange(n) >= n / 2 for n in ends - starts]) & (table.label != "")
