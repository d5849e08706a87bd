"""Features as changes from a person's own first moments of rest."""

import itertools
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int
from numpy.typing import ArrayLike

from jaxstress.data.labels import is_rest
from jaxstress.errors import InputError, warn
from jaxstress.features.schema import SLICE_S, Sensor, count_by_sensor, spread_over_columns
from jaxstress.features.states import Present, are_usable
from jaxstress.features.table import FeatureTable
from jaxstress.features.transform import Baseline, check_flat, compress

REST_LABELS = ("baseline", "rest", "sitting", "non-stress")
# Features of overlapping windows barely move in a minute, and a tiny SD would magnify noise.
LEAST_SD_OF_MEAN = 0.01
_LEVEL = re.compile(r"(\w+_rate|((hr|nn|tonic)_)?mean|min|max|rmssd|nn_sd)_\d+s")

Values = Float[Any, "*slice column"]


class Rest(NamedTuple):
    """The running moments of each feature at rest, on its log scale, in NumPy or JAX."""

    known: Float[Any, " column"]
    mean: Float[Any, " column"]
    squares: Float[Any, " column"]

    @classmethod
    def empty(cls, columns: int) -> "Rest":
        return cls(*np.zeros((3, columns), np.float32))

    def add(self, row: Float[Any, " column"]) -> "Rest":
        """Take in one slice, NaN where missing, by Welford's update."""
        xp = row.__array_namespace__()
        known, row = self.known + xp.isfinite(row), xp.where(xp.isfinite(row), row, self.mean)
        mean = self.mean + (row - self.mean) / xp.maximum(known, 1)
        return Rest(known, mean, self.squares + (row - self.mean) * (row - mean))


class State(NamedTuple):
    """A person's `baseline`, which is NaN while some slices of `rest` are still `missing`."""

    baseline: Baseline
    rest: Rest
    missing: Int[Array, ""]


@dataclass(frozen=True)
class Calibration:
    """How many `seconds` of rest make a baseline, and its `method`: mean, z-score or level."""

    seconds: float
    method: str

    @property
    def slices(self) -> int:
        return round(self.seconds / SLICE_S)

    def size(self, columns: int) -> int:
        """The length of a flat baseline."""
        return columns * (2 if self.method == "z-score" else 1)

    def check(self, baseline: ArrayLike, columns: int) -> Float[np.ndarray, " statistic"]:
        """Refuse numbers that cannot be a flat baseline of so many columns."""
        values = np.asarray(baseline)
        check_flat(values, self.size(columns))
        if (values[columns:] <= 0).any() or np.isnan(values).all():
            raise InputError(
                "The baseline is empty, or its SDs are not positive. Take it from measure_baseline."
            )
        return values

    def init(self, columns: int, baseline: Float[Any, " statistic"] | None) -> State:
        """Start from a flat baseline. Without one, or with all NaN, it is yet to be measured."""
        flat = jnp.float32(np.full(self.size(columns), np.nan) if baseline is None else baseline)
        missing = jnp.int32(self.slices) * jnp.isnan(flat).all()
        return State(Baseline.from_flat(flat, columns), Rest.empty(columns), missing)

    def step(
        self, sensors: Sequence[Sensor], state: State, values: Values, resting: Present
    ) -> State:
        """Count a slice towards the baseline, with the sensors that are usable and `resting`."""
        resting &= state.missing > 0
        rest = state.rest.add(_keep_resting(values, resting, sensors))
        missing = state.missing - resting.any()
        is_complete = resting.any() & (missing == 0)
        measured = self.summarise(rest, sensors)
        baseline = jax.tree.map(partial(jnp.where, is_complete), measured, state.baseline)
        return State(baseline, rest, missing)

    def summarise(self, rest: Rest, sensors: Sequence[Sensor]) -> Baseline:
        """Make the baseline of a rest.

        A feature that was missing throughout the rest stays missing, and an SD takes two values. A
        feature that was zero throughout, such as a count of skin responses, keeps its unit.
        """
        xp = rest.mean.__array_namespace__()
        if self.method == "z-score":
            sd = xp.sqrt(rest.squares / xp.maximum(rest.known, 1))
            sd = xp.maximum(sd, LEAST_SD_OF_MEAN * abs(rest.mean))
            both = xp.stack([rest.mean, xp.where(sd > 1e-9, sd, 1)])
            return Baseline(*xp.where(rest.known > 1, both, np.nan))
        whole = Baseline(xp.where(rest.known > 0, rest.mean, np.nan))
        if self.method == "mean":
            return whole
        features = (each for sensor in sensors for each in sensor.features)
        is_level = np.array([f.needs_baseline or bool(_LEVEL.fullmatch(f.name)) for f in features])
        widths = [len(each.features) for each in sensors]
        # A sensor without any rest stays without a baseline.
        unseen = spread_over_columns(find_lacking(whole, widths), widths)
        return Baseline(xp.where(is_level | unseen, whole.mean, 0))


def calibrate(table: FeatureTable, calibration: Calibration | None) -> FeatureTable:
    """Give each visit of the table a baseline, from its first seconds of rest.

    Up to the end of that time there is no baseline yet, so all sensors count as absent.
    """
    if calibration is None:
        return table
    count, present, rests = calibration.slices, table.present.copy(), []
    usable, (resting, visit) = are_usable(table.reasons).any(1), find_visits(table, count)
    for number in range(visit.max() + 1):
        own = visit == number
        name, at_rest = table.subjects[table.subject[own.argmax()]], resting & own
        rest = np.flatnonzero(at_rest & usable)[:count]
        if len(rest) < count <= at_rest.sum() and visit.any():
            where = table.recordings[table.recording[at_rest.argmax()]].name
            warn(f"Subject {name} has too little usable signal at rest in {where}: it goes unused.")
            rests.append(rest[:0])
            present[own] = False
            continue
        if len(rest) < count:
            raise InputError(
                f"Subject {name} has {len(rest) * SLICE_S:g} s of usable rest, and the calibration "
                f"needs {calibration.seconds:g} s. Give more, or train with a shorter calibration."
            )
        rests.append(rest)
        earlier = own & ~table.extra & (np.arange(len(own)) <= rest[-1])
        present[earlier] = False
        if lost := np.sum(earlier & ~at_rest & (table.label != "")):
            warn(
                f"Subject {name}: {lost} labelled slices come before the calibration's rest, and "
                "go unused. If the rest was recorded first, list its recording first."
            )
    table = replace(table, present=present, baseline_rows=visit)
    return add_baselines(table, rests, calibration.method)


def find_visits(
    table: FeatureTable, least_slices: int
) -> tuple[Bool[np.ndarray, " slice"], Int[np.ndarray, " slice"]]:
    """Mark the slices of rest, and number the visits: a person's recordings that share a baseline.

    After a person's first rest, a recording that opens with another begins a new visit.
    """
    at_rest = np.any([find_rest(table, n) for n in range(len(table.subjects))], 0)
    numbers: dict[tuple[str, str, str], int] = {}
    latest: dict[int, int] = {}
    visit, visits = np.zeros(len(table), int), itertools.count()
    for number, recording in enumerate(table.recordings):
        rows = np.flatnonzero(table.recording == number)
        subject = table.subject[rows[0]]
        before = np.flatnonzero((at_rest & (table.subject == subject))[: rows[0]])
        is_again = len(before) >= least_slices and at_rest[rows].sum() >= least_slices
        if subject not in latest or (is_again and _opens_with_rest(table, rows, before[0])):
            latest[subject] = next(visits)
        # A shifted copy has the visit of its original.
        name = recording.name.rpartition("+")[0] if recording.offset_s else recording.name
        key = (recording.study, recording.subject, name)
        visit[rows] = numbers[key] = numbers[key] if recording.offset_s else latest[subject]
    return at_rest, visit


def _opens_with_rest(table: FeatureTable, rows: Int[np.ndarray, " own"], first: int) -> bool:
    """Tell whether a recording's first label is that of the slice of `first` rest.

    A recording that is all `non-stress` may be a walk, so it must have that rest's condition too.
    """
    labelled, label = rows[table.label[rows] != ""], table.label[first]
    if not len(labelled) or table.label[labelled[0]] != label:
        return False
    is_vague = label.lower() not in REST_LABELS[:-1] and (table.label[labelled] == label).all()
    return not is_vague or table.condition[labelled[0]] == table.condition[first]


def find_rest(table: FeatureTable, subject: int) -> Bool[np.ndarray, " slice"]:
    """Mark a person's slices of the first of `REST_LABELS` that they have, or of their first rest.

    Without labels, that is all of them.
    """
    own = (table.subject == subject) & ~table.extra
    label = np.char.lower(table.label[own].astype(str))
    names = [
        each for each in (*REST_LABELS, *filter(is_rest, dict.fromkeys(label)), "") if each in label
    ]
    if not names or (names[0] == "" and any(label)):
        raise InputError(
            f"Subject {table.subjects[subject]} has no rest to calibrate on. Label a stretch as "
            f"one of {', '.join(REST_LABELS)}."
        )
    own[own] = label == names[0]
    return own


def add_baselines(table: FeatureTable, slices: Sequence[np.ndarray], method: str) -> FeatureTable:
    """Make a row of `baselines` from each of the `slices`, and mask the sensors that it lacks."""
    usable, present, baselines = are_usable(table.reasons), table.present.copy(), []
    for row, rest in enumerate(slices):
        rows = _keep_resting(table.values[rest], usable[rest], table.sensors)
        moments = reduce(Rest.add, rows, Rest.empty(len(table.columns)))
        own = table.baseline_row == row
        name = table.subjects[table.subject[own.argmax()]]
        baselines.append(Calibration(len(rest) * SLICE_S, method).summarise(moments, table.sensors))
        had = present[own & ~table.extra].any(0)
        for index in np.flatnonzero(find_lacking(baselines[-1], table.widths) & had):
            warn(f"Subject {name}: {table.sensors[index].name} has no baseline, and goes unused.")
            present[own, index] = False
    stacked = jax.tree.map(lambda *each: np.stack(each), *baselines)
    return replace(table, present=present, baselines=stacked)


def find_lacking(baseline: Baseline, widths: Sequence[int]) -> Bool[Any, " sensor"]:
    """Mark the sensors that a baseline has nothing of."""
    return count_by_sensor(~baseline.mean.__array_namespace__().isnan(baseline.mean), widths) == 0


def _keep_resting(values: Values, resting: Present, sensors: Sequence[Sensor]) -> Values:
    """The features of the `resting` sensors on their log scales, and NaN for the others."""
    kept = spread_over_columns(resting, [len(each.features) for each in sensors])
    return values.__array_namespace__().where(kept, compress(values, sensors), np.nan)
