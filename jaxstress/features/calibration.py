"""Features as changes from a person's own first moments of rest."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxstress.errors import InputError, warn
from jaxstress.features.schema import SLICE_S, Sensor, counts_by_sensor
from jaxstress.features.states.reasons import are_usable
from jaxstress.features.table import FeatureTable
from jaxstress.features.transform import Baseline, compress

REST_LABELS = ("baseline", "rest", "sitting", "non-stress")
# Features of overlapping windows barely move in a minute, and a tiny SD would magnify noise.
LEAST_SD_OF_MEAN = 0.01
_LEVEL = re.compile(r"(\w+_rate|((hr|nn|tonic)_)?mean|min|max|rmssd|nn_sd)_\d+s")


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

    def baseline(
        self, rest: Float[np.ndarray, "slice column"], sensors: Sequence[Sensor]
    ) -> Baseline:
        """The baseline of slices that are on the log scale already.

        A feature that was missing throughout the rest stays missing, and an SD takes two values. A
        feature that was zero throughout, such as a count of skin responses, keeps its unit.
        """
        known = np.isfinite(rest)
        count = np.maximum(known.sum(0), 1)
        mean = np.where(known, rest, 0).sum(0) / count
        if self.method == "level":
            features = (each for sensor in sensors for each in sensor.features)
            is_level = np.array(
                [f.needs_baseline or bool(_LEVEL.fullmatch(f.name)) for f in features]
            )
            mean = np.where(known.any(0), mean, np.nan)
            widths = [len(each.features) for each in sensors]
            # A sensor without any rest stays without a baseline.
            unseen = lacking(Baseline(mean), widths).repeat(widths)
            return Baseline(np.where(is_level | unseen, mean, 0).astype(np.float32))
        if self.method == "mean":
            return Baseline(np.where(known.any(0), mean, np.nan).astype(np.float32))
        sd = np.sqrt((np.where(known, rest - mean, 0) ** 2).sum(0) / count)
        sd = np.maximum(sd, LEAST_SD_OF_MEAN * np.abs(mean))
        both = np.where(count > 1, [mean, np.where(sd > 1e-9, sd, 1)], np.nan)
        return Baseline(*both.astype(np.float32))


def calibrated(table: FeatureTable, calibration: Calibration | None) -> FeatureTable:
    """The table with each person's baseline, from their first seconds of rest.

    Up to the end of that time there is no baseline yet, so all sensors count as absent.
    """
    if calibration is None:
        return table
    count, present, rests = calibration.slices, table.present.copy(), []
    usable = (table.present & are_usable(table.reasons)).any(1)
    for subject, name in enumerate(table.subjects):
        at_rest, own = rest_of(table, subject), table.subject == subject
        rest = np.flatnonzero(at_rest & usable)[:count]
        if len(rest) < count <= at_rest.sum() and len(table.subjects) > 1:
            warn(f"Subject {name} has too little usable signal at rest, and goes unused.")
            rests.append(rest[:0])
            present[own] = False
            continue
        if len(rest) < count:
            raise InputError(
                f"Subject {name} has {len(rest) * SLICE_S:g} s of usable rest, and the calibration "
                f"needs {calibration.seconds:g} s. Shorten the calibration."
            )
        rests.append(rest)
        earlier = own & ~table.extra & (np.arange(len(own)) <= rest[-1])
        present[earlier] = False
        if lost := np.sum(earlier & ~at_rest & (table.label != "")):
            warn(
                f"Subject {name}: {lost} labelled slices come before the calibration's rest, and "
                "go unused. If the rest was recorded first, list its recording first."
            )
    return with_baselines(table, rests, calibration.method, present)


def rest_of(table: FeatureTable, subject: int) -> Bool[np.ndarray, " slice"]:
    """A person's slices of the first of `REST_LABELS` that they have. Without labels, all."""
    own = (table.subject == subject) & ~table.extra
    label = np.char.lower(table.label[own].astype(str))
    names = [each for each in (*REST_LABELS, "") if each in label]
    if not names or (names[0] == "" and any(label)):
        raise InputError(
            f"Subject {table.subjects[subject]} has no rest to calibrate on. Label a stretch as "
            f"one of {', '.join(REST_LABELS)}."
        )
    own[own] = label == names[0]
    return own


def with_baselines(
    table: FeatureTable,
    slices: Sequence[Int[np.ndarray, " rest"]],
    method: str,
    present: Bool[np.ndarray, "slice sensor"] | None = None,
) -> FeatureTable:
    """The table with the baseline of those `slices` for each person, and with a new `present`."""
    usable, baselines = table.present & are_usable(table.reasons), []
    present = (table.present if present is None else present).copy()
    for subject, (name, rest) in enumerate(zip(table.subjects, slices, strict=True)):
        values = np.where(usable[rest].repeat(table.widths, 1), table.values[rest], np.nan)
        calibration, own = Calibration(len(rest) * SLICE_S, method), table.subject == subject
        baselines.append(calibration.baseline(compress(values, table.sensors), table.sensors))
        had = present[own & ~table.extra].any(0)
        for index in np.flatnonzero(lacking(baselines[-1], table.widths) & had):
            warn(f"Subject {name}: {table.sensors[index].name} has no baseline, and goes unused.")
            present[own, index] = False
    stacked = jax.tree.map(lambda *each: np.stack(each), *baselines)
    return replace(table, present=present, baselines=stacked)


def lacking(baseline: Baseline, widths: Sequence[int]) -> Bool[np.ndarray, " sensor"]:
    """The sensors that a baseline has nothing of."""
    return counts_by_sensor(~np.isnan(baseline.mean), widths) == 0
