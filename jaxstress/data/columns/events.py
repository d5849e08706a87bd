"""What a table says besides its samples: stretches from its labels, and tags from its markers.

A `label` column gives stretches, unless a `study.csv` labels the recording. Spellings that differ
only in case or spaces are merged with a warning. A `marker`, `event`, `trigger`, `tag` or
`annotation` column gives a tag wherever it takes on a new value other than 0 or -1.
"""

from collections import Counter
from pathlib import Path

import numpy as np
import pandas as pd
from jaxtyping import Bool, Int, Shaped

from jaxstress.data.columns.channels import Layout
from jaxstress.data.columns.clock import measure_step
from jaxstress.data.columns.names import LABEL, TAG
from jaxstress.data.formats.spellings import merge_spellings, spelling_key
from jaxstress.data.sensors import Column
from jaxstress.data.signals import Stretch, Tag, split_stretches

_NO_MARK = ("", "0", "-1", "-", "false")


def read_stretches(
    frame: pd.DataFrame, layout: Layout, times_s: Column, name: str
) -> tuple[list[Stretch], list[str]]:
    """The runs of the label column, and notes on the spellings that were merged."""
    if not (columns := layout.with_role(LABEL)):
        return [], []
    codes, texts = _factorize(frame.iloc[:, columns[0]])
    keys = Counter(map(spelling_key, set(texts) - {""}))
    is_doubled = np.array([keys[spelling_key(text)] > 1 for text in texts])
    chosen, notes = merge_spellings(texts[codes[is_doubled[codes]]].tolist(), Path(name))
    labels = np.array([chosen.get(text, text) for text in texts], object)
    edges_s = np.r_[times_s, times_s[-1] + measure_step(times_s)]
    return split_stretches(labels[codes], edges_s, {each: each for each in labels if each}), notes


def read_tags(frame: pd.DataFrame, layout: Layout, times_s: Column) -> list[Tag]:
    """A tag wherever a marker column takes on a new mark."""
    found: list[Tag] = []
    for column in (frame.iloc[:, index] for index in layout.with_role(TAG)):
        codes, texts = _factorize(column)
        marks = texts[codes]
        is_new = np.r_[True, marks[1:] != marks[:-1]] & is_marked(column)
        found += map(Tag, times_s[is_new], marks[is_new])
    return found


def is_marked(column: pd.Series) -> Bool[np.ndarray, " row"]:
    """The cells of a marker or a flag that are set."""
    codes, texts = _factorize(column)
    return np.array([text.lower() not in _NO_MARK for text in texts], bool)[codes]


def find_event_rows(frame: pd.DataFrame, layout: Layout) -> Bool[np.ndarray, " row"]:
    """The rows that events have to themselves: no sample, but a cell that few other rows fill."""
    is_filled = frame.notna().to_numpy()
    sensors = [index for group in layout.sensors.values() for index in group]
    is_empty = ~is_filled[:, sensors].any(axis=1)
    if is_empty.all() or not is_empty.any():
        return np.zeros(len(frame), bool)
    is_rare = is_filled[~is_empty].mean(axis=0) < 0.01
    return is_empty & is_filled[:, is_rare].any(axis=1)


def _factorize(column: pd.Series) -> tuple[Int[np.ndarray, " row"], Shaped[np.ndarray, " text"]]:
    """Each row's place among the column's distinct cells, and those as text."""
    codes, cells = pd.factorize(column, use_na_sentinel=False)
    texts = pd.Series(cells).astype("string").fillna("").str.strip()
    # Empty cells turn a column of whole numbers into floats.
    return codes, texts.str.replace(r"[.,]0$", "", regex=True).to_numpy(object)
