"""A stress index from questionnaires, with the analysis that justifies it."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxstress import job_log
from jaxstress.data.questionnaire import Questionnaire
from jaxstress.data.read import read_questionnaire
from jaxstress.data.recording import Study
from jaxstress.errors import InputError, warn
from jaxstress.psychometrics import diagnostics
from jaxstress.psychometrics.factors import bartlett, cronbach_alpha, eigenvalues, kmo
from jaxstress.psychometrics.index import Index, fit_index
from jaxstress.storage.outputs import FOLDER, claim, out_folder, write_files
from jaxstress.storage.text_files import csv_bytes, json_bytes, to_json_types

FORMAT = 1


@dataclass(frozen=True, eq=False)
class StressIndex:
    """What `qsi` returns: the table of `qsi.csv`, and the content of `analysis.json`.

    Attributes:
        scores: `subject,condition,qsi`, and `repeat` if a subject rated a condition twice.
        analysis: `format` and the settings; `alpha` (standardised), `alpha_raw`, `kmo` and
            `bartlett_chi2`; the kept model's `chi2`, `df`, `p` and `rmsea`; `eigenvalues` and
            `retention`; `loadings` and `uniqueness` by item; `factor_correlations`,
            `variance_explained` and `weights`; `conditions`, `anova`, `notes` and `warnings`.
            What is undefined is None. The ANOVA needs 2 to 30 conditions. It treats a subject's
            rows as independent, so compare its F values, and do not rely on its p values.
    """

    scores: pd.DataFrame
    analysis: dict[str, Any]


@job_log.open_log()
def qsi(
    data: Study | str | Path,
    *,
    out: str | Path | None = None,
    items: Sequence[str] = (),
    drop: Sequence[str] = (),
    reverse: Sequence[str] = (),
    factors: int | None = None,
    linear: bool = False,
) -> StressIndex:
    """Each subject's stress in each condition, from 0 to 100, by factor analysis of their answers.

    `data` is WESAD, a table of items, or a study that has a questionnaire. `items` and `drop`
    choose the items, and `reverse` names those that fall as stress rises. `linear` weights the
    factor scores themselves, not their normal percentiles. With `out`, the files go there.

    A table has the columns `subject` and `condition`, and 3 to 100 items, in up to 10 MB. Every
    other column of numbers is an item, so `drop` ages and the like. `(R)` after a name reverses
    it, and stress is the way that most items then point. A column `repeat` numbers a subject's
    several ratings of one condition from 1. In a study, `condition` is a stretch's condition or
    else its label, and a row without `repeat` rates all such stretches. A missing answer counts as
    its item's mean, and a row that answers fewer than half of the items gets no index.

    Of WESAD, only the `SX_quest.csv` files are needed. `items` chooses among its 32 PANAS, STAI
    and SAM items, named as in `P16_Nervous`, `S1_AtEase` and `Valence`. The meditation after the
    stress test is the condition `recovery meditation`.

    These are errors: text among an item's numbers; two rows for one rating; two columns of one
    name; an item that is constant or follows exactly from others, as a total does; fewer rows
    than items + 2; more factors than the items can identify, or than 20. These give warnings: a
    column of text, which is left out; fewer than 30 rows, or than 3 an item; a KMO below 0.6; an
    unrelated column; a stray value, which is no answer if it is a code such as 99; an index that
    may be upside down; and a Heywood case, in which the fit leaves an item no variance of its own,
    and holds that share at 0.005.
    """
    if factors is not None and (not isinstance(factors, int) or factors < 1):
        raise InputError(f"There cannot be {factors!r} factors. Give a whole number from 1.")
    questionnaire = _find_questionnaire(data).choose(
        _split_names(items), _split_names(drop), _split_names(reverse), factors
    )
    index = fit_index(questionnaire, linear=linear)
    diagnostics.refuse_unfit(questionnaire, index)
    found = [*job_log.current().warnings]
    for doubt in diagnostics.list_warnings(questionnaire, index):
        found.append(doubt)
        warn(f"{questionnaire.source}: {doubt}")

    reports = pd.DataFrame(questionnaire.reports)
    scores = reports[["subject", "condition"]].assign(qsi=index(questionnaire).round(4))
    if scores.duplicated(["subject", "condition"]).any():
        scores["repeat"] = reports.occurrence + 1
    groups = scores.groupby("condition", sort=False).qsi
    summary = groups.agg(rows="count", mean="mean", sd="std", min="min", max="max")
    anova = diagnostics.compare_scales(questionnaire, scores.qsi.to_numpy())
    settings = {
        "items": index.items,
        "reversed": [name for name in index.items if name in questionnaire.reverse],
        "factors": len(index.weights),
        "linear": linear,
    }
    analysis = {
        "format": FORMAT,
        "data": questionnaire.source,
        "simulated": isinstance(data, Study) and data.simulated,
        **settings,
        **_compute_statistics(index),
        "conditions": summary.to_dict("index"),
        "anova": [row._asdict() for row in anova],
        "notes": questionnaire.notes,
        "warnings": found,
    }
    result = StressIndex(scores, to_json_types(analysis))
    if out := out_folder(out):
        answers = questionnaire.keyed(questionnaire.items).tolist()
        digest = hashlib.sha256(repr((questionnaire.reports, answers)).encode()).hexdigest()
        with claim(out, {"command": "qsi", "data": digest, **settings}):
            files = {"qsi.csv": csv_bytes(scores), "analysis.json": json_bytes(result.analysis)}
            write_files(out, files, FOLDER)
    return result


def _find_questionnaire(data: Study | str | Path) -> Questionnaire:
    if not isinstance(data, Study):
        return read_questionnaire(data)
    if data.questionnaire is None:
        raise InputError(
            f"{data.name} has no questionnaire. Give WESAD, or put a questionnaire.csv beside a "
            "study.csv."
        )
    return data.questionnaire()


def _split_names(names: Sequence[str]) -> Sequence[str]:
    """The names, of which one string may hold several between commas."""
    return [name for name in names.split(",") if name.strip()] if isinstance(names, str) else names


def _compute_statistics(index: Index) -> dict[str, Any]:
    correlation, retention = index.correlation, diagnostics.retention_table(index)
    fit = retention[len(index.weights) - 1]
    sphericity = bartlett(correlation, index.rows)
    return {
        "rows": index.rows,
        "opposed": [name for name, key in zip(index.items, index.keys, strict=True) if key < 0],
        "alpha": cronbach_alpha(correlation),
        "alpha_raw": cronbach_alpha(correlation * np.outer(index.deviations, index.deviations)),
        "kmo": kmo(correlation),
        **{f"bartlett_{name}": value for name, value in sphericity._asdict().items()},
        **{name: getattr(fit, name) for name in ("chi2", "df", "p", "rmsea")},
        "eigenvalues": eigenvalues(correlation),
        "retention": [row._asdict() for row in retention],
        "loadings": dict(zip(index.items, index.pattern, strict=True)),
        "uniqueness": dict(zip(index.items, index.extraction.uniqueness, strict=True)),
        "factor_correlations": index.factor_correlation,
        "variance_explained": np.sum(index.extraction.loadings**2) / len(index.items),
        "weights": index.weights,
    }
