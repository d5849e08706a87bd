"""`jaxstress qsi`."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path
from typing import Any

import tyro
from rich.table import Table

import jaxstress
from jaxstress.cli.options import DataPath, parse
from jaxstress.cli.printing import console, new_table

# What a terminal shows. analysis.json has everything.
_LEAST_LOADING = 0.3
_MOST_ROWS = 30
_MOST_CONTRASTS = 5


@dataclass(frozen=True, kw_only=True)
class Options:
    """Stress from 0 to 100 for each subject and condition, by factor analysis of their answers."""

    data: DataPath
    """WESAD's folder or zip, a table of subject,condition,<items>..., or a study.csv beside a
    questionnaire.csv."""
    out: Path | None = None
    """Folder for qsi.csv and analysis.json. Default: a new one under runs/."""
    items: tuple[str, ...] = ()
    """The items to use, between commas. Default: the QSI thesis's 18 for WESAD, else all."""
    drop: tuple[str, ...] = ()
    """Items to leave out, between commas."""
    reverse: tuple[str, ...] = ()
    """Items that fall as stress rises, between commas."""
    factors: int | None = None
    """Default: four for the QSI thesis's items, else the count of eigenvalues above 1."""
    linear: tyro.conf.FlagCreatePairsOff[bool] = False
    """Weight the factor scores themselves, not their percentiles. That is the QSI thesis's formula,
    but a narrower scale than that of its results."""


def run(arguments: Sequence[str]) -> None:
    options = parse("qsi", Options, arguments)
    out = options.out or Path("runs", f"qsi-{datetime.now():%Y%m%d-%H%M%S}")
    analysis = jaxstress.qsi(
        options.data,
        out=out,
        items=",".join(options.items),
        drop=",".join(options.drop),
        reverse=",".join(options.reverse),
        factors=options.factors,
        linear=options.linear,
    ).analysis
    _print_adequacy(analysis)
    for table in (_retention, _loadings, _conditions, *([_anova] if analysis["anova"] else [])):
        console().print("", table(analysis))
    console().print()
    for line in (*analysis["notes"], f"Results are in {out}"):
        console().print(line, soft_wrap=True)


def _print_adequacy(analysis: dict[str, Any]) -> None:
    title = f"{analysis['data']}: {analysis['rows']} rows, {len(analysis['items'])} items"
    console().print(title, style="bold", soft_wrap=True)
    alpha, raw, kmo = (_shown(analysis[name], ".3f") for name in ("alpha", "alpha_raw", "kmo"))
    console().print(f"Cronbach's alpha {alpha} (raw {raw}), KMO {kmo}")
    chi2, df, p = (analysis[f"bartlett_{name}"] for name in ("chi2", "df", "p"))
    console().print(f"Bartlett's test: chi-square {chi2:.1f}, df {df}, p {_p(p)}")
    if opposed := ", ".join(analysis["opposed"]):
        console().print(f"These fall as the index rises, which lowers alpha: {opposed}")


def _retention(analysis: dict[str, Any]) -> Table:
    table = new_table("factors", "eigenvalue", "chi-square", "df", "p", "RMSEA")
    for row in analysis["retention"]:
        name = f"{row['factors']}{' (kept)' * (row['factors'] == analysis['factors'])}"
        test = (f"{row['chi2']:.1f}", str(row["df"]), _p(row["p"]), _shown(row["rmsea"], ".3f"))
        table.add_row(name, f"{row['eigenvalue']:.3f}", *test)
    return table


def _loadings(analysis: dict[str, Any]) -> Table:
    names = (f"F{number + 1}" for number in range(analysis["factors"]))
    table = new_table(f"loadings from {_LEAST_LOADING}", *names)
    for item, loadings in analysis["loadings"].items():
        cells = (f"{each:.2f}" if abs(each) >= _LEAST_LOADING else "" for each in loadings)
        table.add_row(item + " (R)" * (item in analysis["reversed"]), *cells)
    table.add_row("weight", *(f"{each:.2f}" for each in analysis["weights"]), style="bold")
    return table


def _conditions(analysis: dict[str, Any]) -> Table:
    columns = ("mean", "sd", "min", "max")
    table = new_table("index by condition", "rows", *columns)
    for name, row in list(analysis["conditions"].items())[:_MOST_ROWS]:
        table.add_row(name, str(row["rows"]), *(_shown(row[each], ".1f") for each in columns))
    if len(analysis["conditions"]) > _MOST_ROWS:
        table.add_row("...")
    return table


def _anova(analysis: dict[str, Any]) -> Table:
    f = {(row["scale"], row["contrast"]): row["f"] for row in analysis["anova"]}
    contrasts = list(dict.fromkeys(contrast for _, contrast in f))[:_MOST_CONTRASTS]
    table = new_table("ANOVA F", *contrasts)
    for scale in dict.fromkeys(scale for scale, _ in f):
        table.add_row(scale, *(_shown(f[scale, contrast], ".1f") for contrast in contrasts))
    return table


def _shown(value: float | None, form: str) -> str:
    return "-" if value is None else format(value, form)


def _p(value: float | None) -> str:
    return "<0.001" if value is not None and value < 0.001 else _shown(value, ".3f")
