"""Detector states of the formats 1 and 3, whose arrays have an order and no names.

Such a file is `MAGIC`, a line of JSON, the arrays' bytes, and the SHA-256 of all that.
`migration.json` has the order of each kind's arrays. From format 1, a detector goes on with a fresh
heart-rate tracker and fresh states, as if it had met no gap. From both, it learns afresh the
heart's variation and which way up a pulse wave is.

The state of an earlier shipped model goes on under today's, with an empty cache. Its baseline, if
it had one, starts the reference.
"""

import hashlib
import json
import math
import re
import tomllib
from collections.abc import Sequence
from functools import reduce
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from jaxstress.errors import InputError
from jaxstress.features import reference
from jaxstress.features.calibration import Rest
from jaxstress.features.schema import Sensor
from jaxstress.features.transform import Baseline
from jaxstress.pipeline.model import Model

FORMATS = (1, 3)
MAGIC = b"jaxstress detector\n"
_DIGEST_BYTES = hashlib.sha256().digest_size
_SINCE_FORMAT_3 = re.compile(
    r"pipeline/alarm/silent|timeline/clocks/|judged|pipeline/features/[^/]*/.*(gaps|tracker|tracked)/"
)
# The names of the numbers that each kind's rule of wear remembered, in their order.
_MEMORIES = {
    "acc": ("still_s", "pace_hz", "rhythm"),
    "bvp": ("lost_s",),
    "eda": ("since_wet_s",),
    "temp": ("mean_c",),
}

Arrays = dict[str, np.ndarray]


class Retired(NamedTuple):
    """An earlier shipped model, as `retired.toml` describes it."""

    successor: str
    sensors: list[str]
    levels: dict[str, int]


def find_retired(digest: Any, model: Model) -> Retired | None:
    """The shipped model of this digest, if the `model` has taken its place."""
    known = tomllib.loads(Path(__file__).with_name("retired.toml").read_text()).get(str(digest))
    is_replaced = known and known["successor"] == model.provenance.get("shipped")
    return Retired(**known) if known and is_replaced else None


def read(file: BinaryIO) -> tuple[dict[str, Any], Arrays]:
    """Read the header and the arrays, by their numbers, of a file whose `MAGIC` has been read."""
    content, digest = (rest := file.read())[:-_DIGEST_BYTES], rest[-_DIGEST_BYTES:]
    if hashlib.sha256(MAGIC + content).digest() != digest:
        raise ValueError("the checksum differs")
    line, _, body = content.partition(b"\n")
    header, arrays, start = json.loads(line), {}, 0
    for number, entry in enumerate(header["layout"]):  # as in <f4(10, 24)
        dtype, _, axes = entry.partition("(")
        shape = [*map(int, re.findall(r"\d+", axes))]
        array = np.frombuffer(body, dtype, math.prod(shape), start)
        arrays[str(number)], start = array.reshape(shape), start + array.nbytes
    return header, arrays


def name_arrays(
    stored: list[np.ndarray], version: Any, model: Model, fresh: Arrays, retired: Retired | None
) -> Arrays:
    """Give the arrays today's names and forms. What they lack is as in the `fresh` detector."""
    known = {each.name: each for each in model.sensors}
    sensors = [known[name] for name in (retired.sensors if retired else known)]
    names = [n for n in _list_names(sensors, fresh) if version == 3 or not _SINCE_FORMAT_3.match(n)]
    try:
        old = dict(zip(names, stored, strict=True))
        calibration = _convert_calibration(model, old["baseline"], old["rest"], old["missing"])
        if retired:
            calibration = _seed_reference(model, retired, old["baseline"])
            old = {name: old[name] for name in old if not name.startswith("pipeline/cache")}
        wear = _convert_wear(model, sensors, old["judged"], fresh) if version == 3 else {}
    except (ValueError, IndexError, TypeError):
        raise InputError("Its arrays are not those of its format.") from None
    alarm = {name: each for name, each in old.items() if name.startswith("pipeline/alarm")}
    changed = calibration | wear | alarm | {"pipeline/slices": old["timeline/slices"]}
    kept = {name: each for name, each in old.items() if name in fresh}
    return fresh | kept | {n: np.asarray(each, fresh[n].dtype) for n, each in changed.items()}


def _list_names(sensors: Sequence[Sensor], fresh: Arrays) -> list[str]:
    """Name a file's arrays in their order. Those without a slash are in another form today."""
    by_kind = json.loads(Path(__file__).with_suffix(".json").read_bytes())
    found = (re.fullmatch("timeline/buffers/(.*)/base", name) for name in fresh)
    pushed, buffered = sorted(m[1] for m in found if m), ("values", "first_s", "base", "arrived")
    return [
        "timeline/origin_s",
        "timeline/slices",
        *(f"timeline/buffers/{n}/{f}" for n in pushed for f in buffered),
        *(f"pipeline/features/{n}/{path}" for n, kind, _ in sensors for path in by_kind[kind]),
        *(name for each in sensors if (name := f"windows/{each.name}") in fresh),
        *("baseline", "rest", "missing"),
        *(name for name in fresh if name.startswith("pipeline/cache")),
        *("pipeline/alarm/on", "pipeline/alarm/silent"),
        *(f"timeline/clocks/{n}/{f}" for n in pushed for f in ("offset_s", "held_s", "held")),
        "judged",
    ]


def _convert_calibration(
    model: Model, flat: np.ndarray, rows: np.ndarray, missing: np.ndarray
) -> dict[str, Any]:
    """Turn the rows of rest so far into their moments."""
    if not model.calibration:
        return {}
    rest = reduce(Rest.add, rows[: len(rows) - int(missing)], Rest.empty(len(model.columns)))
    baseline = Baseline.from_flat(flat, len(model.columns))
    named = {f"baseline/{n}": each for n, each in baseline._asdict().items() if each is not None}
    named |= {f"rest/{n}": each for n, each in rest._asdict().items()} | {"missing": missing}
    return {f"pipeline/calibration/{name}": each for name, each in named.items()}


def _seed_reference(model: Model, retired: Retired, baseline: np.ndarray) -> dict[str, Any]:
    """Start the reference from the levels of a retired model's baseline."""
    rest = [baseline[retired.levels[n]] if n in retired.levels else np.nan for n in model.columns]
    seeded = reference.init(model.sensors, reference.seed(model.sensors, np.array(rest)))
    return {f"pipeline/reference/{n}": getattr(seeded, n) for n in ("start", "start_slices")}


def _convert_wear(
    model: Model, sensors: Sequence[Sensor], judged: np.ndarray, fresh: Arrays
) -> dict[str, Any]:
    """Split the table of wear, which has a row for each of `sensors`, and NaN for nothing yet."""
    table = np.zeros((len(model.sensors), 2))
    table[[*map(model.sensors.index, sensors)]] = judged[:, :2]
    wear = {"pipeline/wear/log_odds": table[:, 0], "pipeline/wear/has_sent": table[:, 1]}
    for (sensor, kind, _), row in zip(sensors, judged[:, 2:], strict=True):
        for memory, value in zip(_MEMORIES.get(kind, ()), row, strict=False):
            name = f"pipeline/wear/memories/{sensor}/{memory}"
            wear[name] = fresh[name] if np.isnan(value) else value
    return wear
