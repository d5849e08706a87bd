"""`jaxstress qsi`."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path
from typing import Any

import tyro

import jaxstress
from jaxstress.cli.options import DataPath, parse
from jaxstress.cli.printing import console, print_table
from jaxstress.report.tables import COUNT, P_VALUE, TEXT, Column, format_value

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
    _print_factors(analysis)
    _print_conditions(analysis)
    for line in (*analysis["notes"], f"Results are in {out}"):
        console().print(line, soft_wrap=True)


def _print_adequacy(analysis: dict[str, Any]) -> None:
    title = f"{analysis['data']}: {analysis['rows']} rows, {len(analysis['items'])} items"
    console().print(title, style="bold", soft_wrap=True)
    alpha, raw, kmo = (format_value(analysis[name]) for name in ("alpha", "alpha_raw", "kmo"))
    console().print(f"Cronbach's alpha {alpha} (raw {raw}), KMO {kmo}")
    chi2, df, p = (analysis[f"bartlett_{name}"] for name in ("chi2", "df", "p"))
    console().print(
        f"Bartlett's test: chi-square {chi2:.1f}, df {df}, p {format_value(p, P_VALUE)}"
    )
    if opposed := ", ".join(analysis["opposed"]):
        console().print(f"These fall as the index rises, which lowers alpha: {opposed}")


def _print_factors(analysis: dict[str, Any]) -> None:
    kept = {analysis["factors"]: " (kept)"}
    rows = [r | {"": f"{r['factors']}{kept.get(r['factors'], '')}"} for r in analysis["retention"]]
    columns = [Column("", "Factors", TEXT), Column("eigenvalue", "Eigenvalue")]
    columns += [Column("chi2", "Chi-square", ".1f"), Column("df", "df", COUNT)]
    print_table(rows, [*columns, Column("p", "p", P_VALUE), Column("rmsea", "RMSEA")])

    names, rows = [f"F{number + 1}" for number in range(analysis["factors"])], []
    for item, loadings in analysis["loadings"].items():
        pairs = zip(names, loadings, strict=True)
        large = {name: each for name, each in pairs if abs(each) >= _LEAST_LOADING}
        rows.append({"": item + " (R)" * (item in analysis["reversed"]), **large})
    rows.append({"": "weight", **dict(zip(names, analysis["weights"], strict=True))})
    first = Column("", f"Loadings from {_LEAST_LOADING}", TEXT)
    print_table(rows, [first, *(Column(name, name, ".2f") for name in names)])


def _print_conditions(analysis: dict[str, Any]) -> None:
    rows = [{"": name, **row} for name, row in analysis["conditions"].items()]
    columns = [Column("", "Index by condition", TEXT), Column("rows", "rows", COUNT)]
    columns += [Column(name, name, ".1f") for name in ("mean", "sd", "min", "max")]
    print_table(rows[:_MOST_ROWS] + [{"": "..."}] * (len(rows) > _MOST_ROWS), columns)

    by_scale: dict[str, dict[str, Any]] = {}
    for row in analysis["anova"]:
        by_scale.setdefault(row["scale"], {"": row["scale"]})[row["contrast"]] = row["f"]
    if contrasts := [*dict.fromkeys(row["contrast"] for row in analysis["anova"])]:
        columns = [Column(name, name, ".1f") for name in contrasts[:_MOST_CONTRASTS]]
        print_table(by_scale.values(), [Column("", "ANOVA F", TEXT), *columns])
