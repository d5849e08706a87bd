"""Features on disk: a signal's by its content, and a whole study's by the state of its files.

A user's own set is never stored: no key can cover the closures and files that it may read.
"""

import pickle
from collections.abc import Callable
from contextlib import suppress
from os import PathLike
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from jaxstress import job_log
from jaxstress.backend import stores
from jaxstress.data.recording import Signal
from jaxstress.errors import InputError, warn
from jaxstress.features.extract import extract_signal
from jaxstress.features.schema import SensorFeatures
from jaxstress.features.sets import FeatureSet
from jaxstress.storage.store import Entry, Store, key_of, nest, part_of

_PARTS = ("events", "signs", "traits")

Result = TypeVar("Result")


def _open_store(features: FeatureSet) -> Store | None:
    folder = stores.store_folder("features")
    return Store(folder) if folder and type(features).__module__.startswith("jaxstress.") else None


def recall_features(
    data: Any, features: FeatureSet, facts: Any, measure: Callable[[], Result]
) -> Result:
    """What `measure` makes of the `data`, and its warnings. `facts` are all else that shapes it.

    If the data are paths, and nothing that was read has changed since an earlier job, no sample is
    read. Windows and samples are too large to keep twice.
    """
    paths = data if isinstance(data, list | tuple) else [data]
    is_small, store = features.is_streamed and not features.keeps_samples, _open_store(features)
    if not (store and is_small and all(isinstance(each, str | PathLike) for each in paths)):
        return measure()
    if entry := store.read(key := key_of([*map(str, paths)], Path.cwd(), features, facts)):
        result, stamps, warnings = pickle.loads(entry["pickle"])  # only the user can write there
        is_known = job_log.current().stamps.keys() <= stamps.keys()  # all that this job has listed
        if is_known and all(job_log.read_stamp(path) == stamp for path, stamp in stamps.items()):
            for path in stamps:
                job_log.note_input(path, named=False)
            for each in warnings:
                warn(each)
            return result
    with job_log.open_log() as log:
        result = measure()
    content = pickle.dumps((result, log.stamps, [*log.warnings]))
    with suppress(InputError):
        store.write(key, {"pickle": np.frombuffer(content, np.uint8)})
    return result


def fetch_features(
    signal: Signal, slices: int, features: FeatureSet, helper: Signal | None = None
) -> SensorFeatures:
    """`extract_signal`, from the store where it holds a sound entry."""
    if not (store := _open_store(features)):
        return extract_signal(signal, slices, features, helper)

    def extract() -> Entry:
        found = extract_signal(signal, slices, features, helper)
        arrays = {"values": found.values, "present": found.present}
        for part in _PARTS:
            arrays |= nest(part, getattr(found, part))
        return arrays

    columns = features.features(signal.kind)
    signals = [key_of(s.kind, s.rate_hz, s.start_s, s.values) for s in (signal, helper) if s]
    # The unit of embeddings names their weights.
    entry = store.fetch(key_of(signals, slices, features, columns[0].unit), extract)
    parts: Entry = {part: part_of(part, entry) for part in _PARTS}
    return SensorFeatures(signal.kind, columns, entry["values"], entry["present"], **parts)


def prune() -> None:
    """Remove the entries that were used longest ago, until the rest fit."""
    stores.prune(stores.store_folder("features"))
