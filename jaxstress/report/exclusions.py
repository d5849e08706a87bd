"""The table of who was left out of a study, and why."""

from collections.abc import Sequence

import pandas as pd

from jaxstress.experiment.exclusions import rules_of
from jaxstress.report.methods import Sentence
from jaxstress.report.sharing import shorten_path
from jaxstress.report.tables import TEXT, Column, Table, count_noun

_ALL, _LISTED = "all", "listed in the study"


def exclusions_table(exclusions: pd.DataFrame) -> Table:
    """The table of exclusions. Its caption counts the people and conditions of each rule."""
    counts = [
        f"{rule or _LISTED}, {_count_exclusions(own)}"
        for rule, own in exclusions.groupby("rule", sort=False)
    ]
    caption = (
        f"Who was left out, and why: {'; '.join(counts)}." if counts else "Nobody was left out."
    )
    places = zip(map(shorten_path, exclusions["recording"]), exclusions["condition"], strict=True)
    rows = exclusions.assign(left_out=[": ".join(filter(None, each)) or _ALL for each in places])
    names = {"subject": "Person", "left_out": "Left out", "rule": "Rule", "reason": "Reason"}
    return Table("exclusions", caption, rows, [Column(*each, TEXT) for each in names.items()])


def exclusion_sentences(exclude: Sequence[str], exclusions: pd.DataFrame) -> list[Sentence]:
    """For a methods paragraph: each rule of the setting `exclude`, and what it left out."""
    sentences = []
    if len(own := exclusions[exclusions["rule"] == ""]):
        sentences.append(
            Sentence(f"For reasons noted in the study, we left out {_count_exclusions(own)}")
        )
    for rule in rules_of(exclude):
        found = _count_exclusions(exclusions[exclusions["rule"] == rule.text]) or "nobody"
        sentences.append(Sentence(f"We left out {rule.describe()}, which applied to {found}"))
    return sentences


def _count_exclusions(exclusions: pd.DataFrame) -> str:
    places = exclusions[["subject", "recording", "condition"]].drop_duplicates()
    is_whole = (places["recording"] == "") & (places["condition"] == "")
    parts = [count_noun(is_whole.sum(), "person", "people")] if is_whole.any() else []
    if len(some := places[~is_whole]):
        noun = "condition" if (some["condition"] != "").all() else "part"
        people = count_noun(some["subject"].nunique(), "person", "people")
        parts.append(f"{count_noun(len(some), noun)} of {people}")
    return " and ".join(parts)
