"""How much of each condition's time each sensor was worn, usable, and covered by valid beats."""

from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxstress.data.recording import Stretch
from jaxstress.features.schema import SLICE_S, SensorFeatures
from jaxstress.features.table import RecordingFeatures
from jaxstress.features.wear.reasons import NOT_WORN, are_usable

SHARES = ("worn", "usable", "beats")
KEYS = ("subject", "condition", "sensor")


def condition_of(stretch: Stretch) -> str:
    """What the person did, or else the label. It is empty if the stretch has neither."""
    return stretch.condition or stretch.label


def spans_of(stretches: Sequence[Stretch]) -> list[tuple[str, float, float]]:
    """The condition, start and end of each unbroken span of one condition, in order of time."""
    spans: list[tuple[str, float, float]] = []
    for each in sorted(filter(condition_of, stretches), key=lambda each: each.start_s):
        condition, start_s = condition_of(each), each.start_s
        if spans and (spans[-1][0], spans[-1][2]) == (condition, start_s):
            start_s = spans.pop()[1]
        spans.append((condition, start_s, each.end_s))
    return spans


def quality_of(recordings: Iterable[RecordingFeatures]) -> pd.DataFrame:
    """A row per person, condition and sensor of judged recordings: `seconds`, and the `SHARES`.

    A slice counts by how much of it lies in the condition. The time of a recording that lacks a
    sensor does not count for that sensor. `beats` is missing for a kind that finds none.
    """
    rows = []
    for recording in recordings:
        # The last slice also stands for the few seconds after it.
        edges_s = np.append(SLICE_S * np.arange(len(recording)), np.inf)
        shares = {name: _by_slice(found) for name, found in recording.sensors.items()}
        for condition, start_s, end_s in spans_of(recording.stretches):
            weights = np.diff(np.clip(edges_s, start_s, end_s)) / (end_s - start_s)
            # A beat's interval counts wholly in the slice where it ends, which can overfill it.
            rows += [
                (recording.subject, condition, name, end_s - start_s, *(own @ weights).clip(0, 1))
                for name, own in shares.items()
            ]
    return pooled(pd.DataFrame(rows, columns=[*KEYS, "seconds", *SHARES]), KEYS)


def pooled(quality: pd.DataFrame, keys: Sequence[str]) -> pd.DataFrame:
    """A row for each value of the keys, with the shares of all its time."""
    seconds = quality.assign(**{name: quality[name] * quality["seconds"] for name in SHARES})
    sums = seconds.groupby([*keys], sort=False)[["seconds", *SHARES]].sum(min_count=1)
    # Rounding error must not bring a whole share below a limit of 1.
    shares = {name: (sums[name] / sums["seconds"]).astype(float).round(6) for name in SHARES}
    return sums.assign(**shares).reset_index()


def _by_slice(found: SensorFeatures) -> Float[np.ndarray, "share slice"]:
    """A gap is neither worn nor usable."""
    assert found.reasons is not None
    signs, usable = found.signs, are_usable(found.reasons)
    sent = signs["valid"] + signs["low"] + signs["high"]
    beats = usable * signs.get("beats", np.nan)
    return np.array([(found.reasons != NOT_WORN) * sent, usable * signs["valid"], beats], float)
