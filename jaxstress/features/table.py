"""The features of a whole study on one timeline: a row per slice, recordings end to end."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import datetime
from functools import cached_property
from typing import Any

import jax
import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int, Shaped

from jaxstress.data.columns.zones import iso_times
from jaxstress.data.recording import Stretch
from jaxstress.errors import InputError, choose
from jaxstress.features.details import tabulate_details
from jaxstress.features.events import tabulate_events
from jaxstress.features.judge import judge_sensors
from jaxstress.features.kinds import KINDS
from jaxstress.features.schema import SLICE_S, Sensor, SensorFeatures, WithSensors
from jaxstress.features.sets import FeatureSet
from jaxstress.features.states import LACKING, OK, POOR_SIGNAL, Thresholds, decide_state
from jaxstress.features.transform import Baseline, Signals, to_model_inputs


@dataclass(frozen=True, eq=False)
class RecordingFeatures:
    """What is kept of a recording once its samples are dropped.

    An `extra` one is never tested. A shifted copy starts `offset_s` after its original.
    `started` is on the clock that tables show.
    """

    subject: str
    name: str
    stretches: Sequence[Stretch]
    sensors: Mapping[str, SensorFeatures]
    slices: int
    extra: bool = False
    offset_s: float = 0.0
    study: str = ""  # subjects of one name in two studies are two people
    started: datetime | None = None
    details: Mapping[str, str] = field(default_factory=dict)

    def __len__(self) -> int:
        return self.slices

    def judge(self, thresholds: Thresholds, hindsight: bool = False) -> "RecordingFeatures":
        """Give each sensor its reasons, and mask it where it cannot be trusted."""
        return replace(self, sensors=judge_sensors(self.sensors, thresholds, hindsight))

    def labels(self) -> Shaped[np.ndarray, " slice"]:
        """The label of each slice that lies wholly in stretches of one label, and else ""."""
        labels = np.full(len(self), "", object)
        start_s = np.arange(len(self)) * SLICE_S
        for label in {stretch.label for stretch in self.stretches}:
            covered_s = sum(
                np.clip(each.end_s - start_s, 0, SLICE_S)
                - np.clip(each.start_s - start_s, 0, SLICE_S)
                for each in self.stretches
                if each.label == label
            )
            labels[covered_s > SLICE_S - 1e-3] = label
        return labels

    def stretch_numbers(self) -> Int[np.ndarray, " slice"]:
        """The stretch that each slice lies in, or -1. Between two of one label, its middle's."""
        numbers, is_labelled = np.full(len(self), -1), self.labels() != ""
        middle_s = (np.arange(len(self)) + 0.5) * SLICE_S
        reach_s = np.where(is_labelled, 0, SLICE_S / 2 - 1e-3)
        for number, each in enumerate(self.stretches):
            inside = (each.start_s <= middle_s - reach_s) & (middle_s + reach_s < each.end_s)
            numbers[inside] = number
        return numbers


@dataclass(frozen=True, eq=False)
class FeatureTable(WithSensors):
    """A study's slices, with the sensors' features side by side in their units, NaN where missing.

    With `baselines`, models see each feature as a change from its slice's. They have a row per
    subject, unless `baseline_rows` give each slice its row.
    `present` marks the sensors that a model is given, and `reasons` say why it is not given others.
    """

    recordings: tuple[RecordingFeatures, ...]
    sensors: tuple[Sensor, ...]
    values: Float[np.ndarray, "slice column"]
    present: Bool[np.ndarray, "slice sensor"]
    reasons: Int[np.ndarray, "slice sensor"]
    baselines: Baseline | None = None
    baseline_rows: Int[np.ndarray, " slice"] | None = None

    @classmethod
    def join(
        cls, recordings: Sequence[RecordingFeatures], sensors: Sequence[Sensor] | None = None
    ) -> "FeatureTable":
        """Columns are those of `sensors`: by default, every sensor that any recording has."""
        sensors = tuple(sensors or _list_sensors(recordings))
        edges = np.cumsum([0, *(len(sensor.features) for sensor in sensors)])
        firsts = _find_firsts(recordings)
        values = np.full((firsts[-1], edges[-1]), np.nan, np.float32)
        present = np.zeros((firsts[-1], len(sensors)), bool)
        reasons = np.full(present.shape, LACKING, np.int8)
        for recording, start, end in zip(recordings, firsts, firsts[1:], strict=False):
            for index, sensor in enumerate(sensors):
                if (found := recording.sensors.get(sensor.name)) is not None:
                    values[start:end, edges[index] : edges[index + 1]] = found.values
                    present[start:end, index] = found.present
                    unjudged = np.where(found.present, OK, POOR_SIGNAL)
                    reasons[start:end, index] = unjudged if found.reasons is None else found.reasons
        return cls(tuple(recordings), sensors, values, present, reasons)

    def __len__(self) -> int:
        return len(self.values)

    @cached_property
    def people(self) -> tuple[tuple[str, str], ...]:
        """Each person's study and name."""
        return tuple(dict.fromkeys((each.study, each.subject) for each in self.recordings))

    @property
    def subjects(self) -> tuple[str, ...]:
        return tuple(name for _, name in self.people)

    @cached_property
    def recording(self) -> Int[np.ndarray, " slice"]:
        """Index into `recordings`."""
        return np.repeat(np.arange(len(self.recordings), dtype=np.int32), np.diff(self.firsts))

    @property
    def firsts(self) -> Int[np.ndarray, " edge"]:
        """Each recording's first row, and then the number of rows."""
        return _find_firsts(self.recordings)

    @cached_property
    def subject(self) -> Int[np.ndarray, " slice"]:
        """Index into `subjects`."""
        indices = [self.people.index((each.study, each.subject)) for each in self.recordings]
        return np.array(indices)[self.recording]

    @cached_property
    def studies(self) -> tuple[str, ...]:
        """The names of the studies that are pooled. Without a pool there are none."""
        return tuple(dict.fromkeys(r.study for r in self.recordings if r.study and not r.extra))

    @cached_property
    def study(self) -> Shaped[np.ndarray, " slice"]:
        """Each slice's study in a pool, and else ""."""
        names = [each.study if self.studies else "" for each in self.recordings]
        return np.array(names, object)[self.recording]

    @cached_property
    def extra(self) -> Bool[np.ndarray, " slice"]:
        return np.array([recording.extra for recording in self.recordings])[self.recording]

    @cached_property
    def start_s(self) -> Float[np.ndarray, " slice"]:
        return np.concatenate([np.arange(len(each)) * SLICE_S for each in self.recordings])

    @cached_property
    def label(self) -> Shaped[np.ndarray, " slice"]:
        return np.concatenate([recording.labels() for recording in self.recordings])

    @cached_property
    def condition(self) -> Shaped[np.ndarray, " slice"]:
        """Each slice's condition, or without one its label."""
        named = self.details.get("condition", self.label)
        return np.where(named == "", self.label, named)

    @cached_property
    def state(self) -> Int[np.ndarray, " slice"]:
        return decide_state(self.reasons, self.sensors)

    @property
    def baseline_row(self) -> Int[np.ndarray, " slice"]:
        """Index into `baselines`."""
        return self.subject if self.baseline_rows is None else self.baseline_rows

    def model_values(self) -> Float[np.ndarray, "slice column"]:
        """`values` as models see them: amplitudes on a log scale, NaN for absent sensors."""
        present = np.repeat(self.present, self.widths, axis=1)
        baseline = jax.tree.map(lambda each: each[self.baseline_row], self.baselines)
        return np.where(present, to_model_inputs(self.values, self.sensors, baseline), np.nan)

    def model_inputs(self) -> Float[np.ndarray, "slice column"] | Signals:
        """What a network takes: `model_values`, and the samples too if the set keeps them."""
        pairs = zip(self.gather_samples().items(), self.present.T[..., None, None], strict=False)
        samples = {name: np.where(worn, own, np.float32(np.nan)) for (name, own), worn in pairs}
        return Signals(self.model_values(), samples) if samples else self.model_values()

    def gather_samples(self) -> dict[str, Float[np.ndarray, "slice sample channel"]]:
        """Each sensor's samples over the whole table, or nothing unless the set keeps them."""
        if all(s.samples is None for each in self.recordings for s in each.sensors.values()):
            return {}
        return {
            name: self._gather(name, lambda s: s.samples, KINDS[kind].gap)
            for name, kind, _ in self.sensors
        }

    def gather_signs(self) -> dict[str, dict[str, Float[np.ndarray, " slice"]]]:
        """Each sensor's signs over the whole table. They are zero in a recording that lacks it."""
        return {
            name: {
                sign: self._gather(name, lambda s, sign=sign: s.signs[sign], np.zeros(()))
                for sign in KINDS[kind].all_signs
            }
            for name, kind, _ in self.sensors
        }

    def _gather(self, name: str, read: Callable[..., Any], blank: np.ndarray) -> np.ndarray:
        """Join what is `read` from a sensor in each recording, with `blank` slices for a lack."""
        parts = [
            read(each.sensors[name]) if name in each.sensors else blank[None].repeat(len(each), 0)
            for each in self.recordings
        ]
        return np.concatenate(parts, dtype=np.float32)

    def only(self, names: Sequence[str]) -> "FeatureTable":
        """Keep the features called `NAME` or `SENSOR.NAME`. The look-back may be left off."""
        return self.select(self._mark_named(names))

    def without(self, names: Sequence[str]) -> "FeatureTable":
        """Drop the features of those names, as in `only`."""
        table = self.select(~self._mark_named(names))
        left = [each.name for each in table.sensors]
        if bare := [each.name for each in self.sensors if each.name not in left]:
            raise InputError(f"No feature of {bare[0]} is left. Leave it out with --sensors.")
        return table

    def _mark_named(self, names: Sequence[str]) -> Bool[np.ndarray, " column"]:
        called = np.zeros(len(self.columns), bool)
        for name in names:
            pattern = re.compile(rf"(.*\.)?{re.escape(name)}(_\d+s)?")
            if not any(found := [bool(pattern.fullmatch(each)) for each in self.columns]):
                choose("feature", name, dict.fromkeys(self.columns))
            called |= found
        return called

    def select(self, kept: Bool[np.ndarray, " column"]) -> "FeatureTable":
        """Keep those columns, and the sensors that have any of them."""
        flags = iter(kept)
        sensors = [
            each._replace(features=tuple(f for f in each.features if next(flags)))
            for each in self.sensors
        ]
        return replace(
            self,
            sensors=tuple(each for each in sensors if each.features),
            values=self.values[:, kept],
            present=self.present[:, [bool(each.features) for each in sensors]],
            reasons=self.reasons[:, [bool(each.features) for each in sensors]],
            baselines=jax.tree.map(lambda each: each[:, kept], self.baselines),
        )

    def drop_witnesses(self) -> "FeatureTable":
        """Keep the sensors that have features."""
        return self.select(np.ones(len(self.columns), bool))

    def stretch_edges(self) -> tuple[Int[np.ndarray, " stretch"], Int[np.ndarray, " stretch"]]:
        """Starts and ends of the runs of slices that share a recording and a label."""
        changes = (self.label[1:] != self.label[:-1]) | (np.diff(self.recording) != 0)
        edges = np.flatnonzero([True, *changes, True])
        return edges[:-1], edges[1:]

    def index(self) -> pd.DataFrame:
        """The columns that say which slice a row is."""
        names = np.array([recording.name for recording in self.recordings], object)
        subjects = np.array(self.subjects, object)
        whose = {"subject": subjects[self.subject], "recording": names[self.recording]}
        return pd.DataFrame({**whose, "start_s": self.start_s, "label": self.label})

    @cached_property
    def details(self) -> pd.DataFrame:
        """Each slice's `condition`, users' columns and `study`, where there are any."""
        rows: list[Mapping[str, str]] = []
        conditions, numbers = [], []
        for recording in self.recordings:
            # Only the study's own recordings add columns.
            own = replace(recording, stretches=(), details={}) if recording.extra else recording
            numbers.append(len(rows) + 1 + own.stretch_numbers())
            conditions += ["", *(each.condition for each in own.stretches)]
            rows += [own.details, *({**own.details, **each.details} for each in own.stretches)]
        frame = tabulate_details(rows)
        if any(conditions):
            frame.insert(0, "condition", conditions)
        frame = frame.iloc[np.concatenate(numbers)].reset_index(drop=True)
        return frame.assign(study=self.study) if self.studies else frame

    def with_details(self, frame: pd.DataFrame) -> pd.DataFrame:
        """The frame, which is indexed by slice, followed by `time` and the `details` it lacks."""
        added = pd.concat([self._times, self.details], axis=1).loc[frame.index]
        return pd.concat([frame, added.drop(columns=frame.columns, errors="ignore")], axis=1)

    @cached_property
    def _times(self) -> pd.DataFrame:
        starts = [None if each.extra else each.started for each in self.recordings]
        precise, times = any(each and each.microsecond for each in starts), []
        for started, count in zip(starts, map(len, self.recordings), strict=True):
            starts_s = (np.arange(count) * SLICE_S).tolist()
            times += iso_times(started, starts_s, precise=precise) if started else [""] * count
        return pd.DataFrame({"time": times} if any(starts) else {}, range(len(self)))

    def to_frame(self) -> pd.DataFrame:
        """The table of `extract_features`."""
        features = pd.DataFrame(self.values, columns=self.columns)
        return self.with_details(pd.concat([self.index(), features], axis=1))

    def events(self) -> pd.DataFrame:
        """The table of `--events`: whose event a row is, its time, and what `events` says of it."""
        frames, times = [], []
        for recording in self.recordings:
            for sensor, found in recording.sensors.items():
                names = {"subject": recording.subject, "recording": recording.name}
                own = tabulate_events(found)
                frames.append(own.assign(**names, sensor=sensor)[[*names, "sensor", *own]])
                started, own_s = recording.started, own["time_s"].tolist()
                times += iso_times(started, own_s, precise=True) if started else [""] * len(own)
        frame = pd.concat(frames, ignore_index=True)
        if any(each.started for each in self.recordings):
            frame.insert(5, "time", times)
        return frame


def _find_firsts(recordings: Sequence[RecordingFeatures]) -> Int[np.ndarray, " edge"]:
    return np.cumsum([0, *map(len, recordings)])


def _list_sensors(recordings: Sequence[RecordingFeatures]) -> list[Sensor]:
    sensors: dict[str, Sensor] = {}
    for recording in recordings:
        for name, found in recording.sensors.items():
            sensor = sensors.setdefault(name, Sensor(name, found.kind, found.features))
            if sensor.kind != found.kind:
                raise InputError(
                    f"Recording {recording.name}: sensor {name} is of kind {found.kind}, but of "
                    f"kind {sensor.kind} in an earlier recording. Give them different names."
                )
    return [sensors[name] for name in sorted(sensors)]


def add_stand_ins(table: FeatureTable, pairs: Sequence[str], features: FeatureSet) -> FeatureTable:
    """For each `GIVER=TAKER`, copy the giver's features of the same names to the taker.

    That happens in the recordings which lack the taker. Its other features are missing there. A
    taker that is named for a kind may be one that no recording has.
    """
    takers = {pair.split("=", 1)[1].strip() for pair in pairs} - {s.name for s in table.sensors}
    added = (Sensor(kind, kind, features.features(kind)) for kind in takers & {*features.kinds})
    table = FeatureTable.join(table.recordings, sorted([*table.sensors, *added]))
    places = {each.name: place for place, each in enumerate(table.sensors)}
    columns = {name: place for place, name in enumerate(table.columns)}
    values, present, reasons = table.values.copy(), table.present.copy(), table.reasons.copy()
    for pair in pairs:
        giver, taker = (choose("sensor", name.strip(), places) for name in pair.split("=", 1))
        names = (table.sensors[giver].name, table.sensors[taker].name)
        lacks = np.array([names[1] not in each.sensors for each in table.recordings])
        rows = lacks[table.recording] & table.present[:, giver]
        for feature in table.sensors[taker].features:
            if (source := columns.get(f"{names[0]}.{feature.name}")) is not None:
                values[rows, columns[f"{names[1]}.{feature.name}"]] = values[rows, source]
        present[rows, taker], reasons[rows, taker] = True, reasons[rows, giver]
    return replace(table, values=values, present=present, reasons=reasons)
