"""What the folds' models rely on: sensor subsets, a lost sensor, features and attention.

An explanation costs no more than training did, counted in slices that pass through a fold's model.
A view is one more pass over the chosen slices, with some sensors or features hidden.
"""

import contextlib
import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import chain, combinations
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.ndimage import maximum_filter1d

from jaxstress.data.sensors import select_sensors
from jaxstress.errors import InputError
from jaxstress.evaluation.metrics import CLASS_METRICS, decision_scores
from jaxstress.evaluation.objectives import UNSCORED
from jaxstress.experiment.problem import Outcomes, Problem
from jaxstress.experiment.run import Explanation, Subset
from jaxstress.features.table import FeatureTable
from jaxstress.models.bcsa import BcsaSpec
from jaxstress.nn.network import Network
from jaxstress.settings.resolve import Job
from jaxstress.training.batches import Lengths
from jaxstress.training.devices import Devices
from jaxstress.training.learner import Outcome
from jaxstress.training.replay import CHUNK_SLICES, Viewed, Views, stream_views

# With more sensors, only single sensors, groups and all but one are tried.
ALL_SUBSETS_UP_TO = 4
GROUPS = ("wrist", "chest", "physiological", "wrist+physiological", "chest+physiological")
FEATURE_SLICES = CHUNK_SLICES
BLOCK_SLICES = 16
FEWEST_VIEWS = 10
# Slices times attention blocks that take a core about a second. So much is always allowed.
FREE_BLOCK_SLICES = 1_000_000

Parts = dict[str, tuple[str, ...]]
Slices = Int[np.ndarray, " slice"]

# Places on the axis `metric`.
ACCURACY, BALANCED = map(CLASS_METRICS.index, ("accuracy", "balanced_accuracy"))

Columns = Bool[np.ndarray, "view column"]
Scores = Float[np.ndarray, "view metric"]
Seen = Bool[np.ndarray, "view #slice #sensor"]


class Probes(NamedTuple):
    """`sensors` and `features` name what goes missing at once, and list its sensors or columns.

    Each of the `subsets`, and each loss of one of the `sensors`, may take `slices` slices a fold.
    """

    sensors: Parts
    features: Parts
    subsets: list[tuple[str, ...]]
    slices: int


def budget_of(model: BcsaSpec, network: Network, outcomes: Outcomes) -> int:
    """The slices that a fold's model saw in training, or more where those cost next to nothing."""
    best_step = max(each.validation.get("step", model.steps) for each in outcomes)
    steps = min(model.steps, int(best_step) + model.patience)
    lengths = Lengths.of(network, model.sequence_length, model.carry_cache)
    trained = steps * model.batch * (lengths.slices - lengths.pinned)
    return max(trained, FREE_BLOCK_SLICES // (len(network.widths) ** 2 * model.modules))


def probes_within(budget: int, table: FeatureTable) -> Probes:
    """Features may take half of the budget, and sensors take the rest."""
    # One view hides nothing.
    views = max(budget // 2 // FEATURE_SLICES, FEWEST_VIEWS) - 1
    features = _feature_parts(table, views)
    by_kind: dict[str, Parts] = {}
    for sensor in table.sensors:
        by_kind.setdefault(sensor.kind, {})[sensor.name] = (sensor.name,)
    # A sensor has three views: alone, absent, and lost in mid-stream.
    sensors = dict(sorted(_merge_neighbours(by_kind, views // 3).items()))
    subsets = _list_subsets(table, sensors)
    each = (budget - (len(features) + 1) * FEATURE_SLICES) // (len(subsets) + len(sensors))
    return Probes(sensors, features, subsets, max(each // CHUNK_SLICES, 1) * CHUNK_SLICES)


def sample_slices(tested: Slices, targets: Int[np.ndarray, " all"], count: int) -> Slices:
    """About `count` scored slices, in evenly spread blocks. Each class keeps its share."""
    truth = targets[tested]
    share = min(count / (truth != UNSCORED).sum(), 1)
    blocks = []
    for each in np.unique(truth[truth != UNSCORED]):
        own = tested[truth == each]
        wanted = max(int(len(own) * share), 1)
        for part in np.array_split(own, math.ceil(wanted / BLOCK_SLICES)):
            size = max(len(part) * wanted // len(own), 1)
            blocks.append(part[(len(part) - size) // 2 :][:size])
    return np.sort(np.concatenate(blocks))


def _feature_parts(table: FeatureTable, most: int) -> Parts:
    """Single columns if they fit, and else each feature on all the sensors of a kind at once."""
    if len(table.columns) <= most:
        return {column: (column,) for column in table.columns}
    by_kind: dict[str, Parts] = {}
    for sensor in table.sensors:
        parts = by_kind.setdefault(sensor.kind, {})
        for feature in sensor.features:
            name = f"{sensor.kind}.{feature.name}"
            parts[name] = (*parts.get(name, ()), f"{sensor.name}.{feature.name}")
    return _merge_neighbours(by_kind, most)


def _merge_neighbours(by_kind: Mapping[str, Parts], most: int) -> Parts:
    """Neighbours of one kind are joined until about `most` parts are left. No two kinds are."""
    share = min(most / sum(map(len, by_kind.values())), 1)
    merged = {}
    for parts in by_kind.values():
        for names in np.array_split(np.array([*parts], object), max(int(len(parts) * share), 1)):
            title = " to ".join(dict.fromkeys([names[0], names[-1]]))
            merged[title] = tuple(chain.from_iterable(parts[name] for name in names))
    return merged


def _list_subsets(table: FeatureTable, parts: Parts) -> list[tuple[str, ...]]:
    kinds = {sensor.name: sensor.kind for sensor in table.sensors}
    count = len(parts)
    sizes = range(1, count + 1) if count <= ALL_SUBSETS_UP_TO else (1, count - 1, count)
    chosen = [set(chain(*each)) for size in sizes for each in combinations(parts.values(), size)]
    for group in (*GROUPS, *kinds.values()):
        with contextlib.suppress(InputError):
            chosen.append(set(select_sensors(kinds, [group])))
    subsets = (tuple(name for name in kinds if name in each) for each in chosen)
    return sorted(dict.fromkeys(subsets), key=len)


def explain(problem: Problem, job: Job, outcomes: Outcomes, devices: Devices) -> Explanation | None:
    """What the folds' models rely on, or None unless the job asks for that."""
    if not job.explain:
        return None
    folds = _Folds(problem, job.model, outcomes, devices)
    probes = folds.probes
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
        attention=_attention_maps(attention, len(every), folds.network),
        groups={name: members for name, members in parts.items() if members != (name,)},
        notes=tuple(_write_notes(problem.table, probes, folds.sampled)),
    )


def _by_metric(losses: dict[str, Float[np.ndarray, " metric"]]) -> dict[str, dict[str, float]]:
    """Each sensor's losses, by metric and then by sensor."""
    places = {CLASS_METRICS[place]: place for place in (ACCURACY, BALANCED)}
    return {m: {name: float(row[at]) for name, row in losses.items()} for m, at in places.items()}


def _part_by_subject(problem: Problem, outcomes: Outcomes) -> Iterator[Outcome]:
    """A part of a fold for each subject that it scores, so that means are over subjects."""
    for each in outcomes:
        subject = problem.table.subject[each.tested]
        for own in np.unique(subject[problem.targets.values[each.tested] != UNSCORED]):
            rows = subject == own
            part = {name: getattr(each, name)[rows] for name in ("tested", "segment", "estimates")}
            yield replace(each, **part, restarted=None)


class _Folds:
    """Streams each fold's model over its own test subject."""

    def __init__(self, problem: Problem, model: Any, outcomes: Outcomes, devices: Devices) -> None:
        self.table, self.targets, self.devices = problem.table, problem.targets.values, devices
        self.inputs = problem.table.model_values()
        self.classes = len(problem.targets.objective.names)
        self.network = problem.build_network(model)
        self.probes = probes_within(budget_of(model, self.network, outcomes), self.table)
        self.outcomes = [*_part_by_subject(problem, outcomes)]
        sample = partial(sample_slices, targets=self.targets)
        self.for_features = [sample(each.tested, count=FEATURE_SLICES) for each in self.outcomes]
        whole, most = [self._around_labels(each) for each in self.outcomes], self.probes.slices
        self.sampled = max(map(len, whole)) > most
        self.for_sensors = [sample(own, count=most) if len(own) > most else own for own in whole]

    def subset_scores(self) -> Iterator[Scores]:
        """Each fold's scores for each subset, then for each sensor lost in mid-stream."""
        sensors, parts = [sensor.name for sensor in self.table.sensors], self.probes.sensors
        masks = _mark_members(sensors, self.probes.subsets)[:, None]
        alone = _mark_members(sensors, parts.values())[: len(parts) * (len(parts) > 1), None]
        starts, ends = self.table.stretch_edges()
        second_half = np.concatenate([np.arange(n) >= n / 2 for n in ends - starts])
        late = second_half & (self.table.label != "")

        def seen(index: Slices) -> Seen:
            return np.concatenate([masks.repeat(len(index), 1), ~(alone & late[index, None])])

        columns = np.ones((len(masks) + len(alone), len(self.table.columns)), bool)
        for index, (rows, _) in self._stream(self.for_sensors, columns, seen):
            yield self._scores(index, rows)

    def feature_losses(self) -> Iterator[tuple[Float[np.ndarray, "2 feature"], np.ndarray]]:
        """The probability that moves, and the balanced accuracy lost, without each feature.

        Each fold also gives its attention with all features, as `Viewed` has it.
        """
        kept = ~_mark_members(self.table.columns, [(), *self.probes.features.values()])
        for index, (rows, attention) in self._stream(self.for_features, kept):
            balanced = self._scores(index, rows)[:, BALANCED]
            moved = np.abs(rows[1:] - rows[0]).sum(-1).mean(-1) / 2
            yield np.stack([moved, balanced[0] - balanced[1:]]), attention

    def _scores(self, index: Slices, rows: Float[np.ndarray, "view slice class"]) -> Scores:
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
        self, indices: list[Slices], columns: Columns, seen: Callable[[Slices], Seen] | None = None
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


def _mark_members(
    names: Sequence[str], groups: Iterable[Sequence[str]]
) -> Bool[np.ndarray, "group name"]:
    return np.array([[name in group for name in names] for group in map(set, groups)])


def _write_notes(table: FeatureTable, probes: Probes, sampled: bool) -> Iterator[str]:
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
