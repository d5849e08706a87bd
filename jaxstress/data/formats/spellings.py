"""Names that people type in more than one way: subjects, labels, items."""

import re
import unicodedata
from collections import Counter
from collections.abc import Mapping, Sequence
from pathlib import Path

from jaxstress.errors import warn

BINARY_CLASSES = ("non-stress", "stress")


def spelling_key(text: str) -> str:
    """A key that is equal for texts that differ only in case, spaces or a final full stop."""
    return re.sub(r"\s|\.$", "", unicodedata.normalize("NFKC", text)).casefold()


def merge_spellings(texts: Sequence[str], path: Path) -> tuple[Mapping[str, str], list[str]]:
    """The commonest spelling of each text among those that differ only in case or spaces."""
    alike: dict[str, list[str]] = {}
    for text, _ in Counter(texts).most_common():
        alike.setdefault(spelling_key(text), []).append(text)
    chosen, notes = {}, []
    for key, spellings in alike.items():
        spelling = key if key in (*BINARY_CLASSES, *spellings) else " ".join(spellings[0].split())
        chosen.update(dict.fromkeys(spellings, spelling))
        if len(spellings) > 1:
            notes.append(f"{' and '.join(map(repr, spellings))} are merged as {spelling!r}.")
            warn(f"{path}: {notes[-1]}")
    return chosen, notes
