"""An experiment's file: cases to report side by side, and settings to search within each."""

import math
import random
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from itertools import product
from pathlib import Path
from typing import Any

from jaxstress.errors import InputError, choose
from jaxstress.settings.files import FORMAT, read_toml, settings_from
from jaxstress.settings.flat import Settings, names_in, resolve_defaults
from jaxstress.settings.resolve import SHARED
from jaxstress.settings.validation import validate
from jaxstress.training.options import Hyperparameters

MAX_CASES = 10_000
MAX_CANDIDATES = 100_000
SEARCH_VALIDATION_SHARE = 0.2

_KEYS: dict[str, Any] = {
    "format": int,
    "title": str,
    "data": list[str],
    "seeds": list[Any],
    "samples": int,
    "settings": dict[str, Any],
    "compare": dict[str, Any],
    "case": list[dict[str, Any]],
    "search": dict[str, Any],
}


@dataclass(frozen=True)
class Case:
    """One row of the table. `varied` holds the settings that set it apart."""

    name: str
    varied: Mapping[str, Any]
    settings: Settings


@dataclass(frozen=True)
class Experiment:
    title: str
    data: Sequence[Path] | None
    seeds: tuple[int, ...]
    cases: tuple[Case, ...]
    search: Mapping[str, Sequence[Any]]
    picks: Sequence[Mapping[str, Any]]  # each candidate's values of what is searched

    def with_settings(self, **changes: Any) -> "Experiment":
        cases = (replace(each, settings=replace(each.settings, **changes)) for each in self.cases)
        return replace(self, cases=tuple(cases))


def read_experiment(path: Path) -> Experiment:
    content = read_toml(path)
    try:
        return _experiment(content, path)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _experiment(content: dict[str, Any], path: Path) -> Experiment:
    if isinstance(content.get("data"), str):
        content["data"] = [content["data"]]
    for key, value in content.items():
        validate(choose("key", key, _KEYS), value, key)
    if content.get("format", FORMAT) != FORMAT:
        raise InputError(f"it is not in format {FORMAT}. Upgrade jaxstress.")
    base: dict[str, Any] = {"explain": False} | _named(content.get("settings", {}))
    search = _lists(content, "search")
    for name in set(search) & SHARED:
        raise InputError(f"{name} cannot be searched. Move it to [compare].")
    if search and not base.get("validation_share"):
        base["validation_share"] = SEARCH_VALIDATION_SHARE
    cases = _cases(base, content.get("case", [{}]), _lists(content, "compare"))
    cases = tuple(_beside(path, case) for case in cases)
    if search and any(case.settings.explain for case in cases):
        raise InputError("a search cannot explain, since its folds end with different models.")
    if search and any(case.settings.test_subjects > 1 for case in cases):
        raise InputError("a search needs one test subject a fold. Leave out test_subjects.")
    for name, values in search.items():
        for value in values:
            case = asdict(resolve_defaults(cases[0].settings))
            picked = settings_from(base | {**cases[0].varied, name: value}, "[search]")
            tried = asdict(resolve_defaults(picked))
            for fixed in (n for n in case if n in SHARED - {"auxiliary"} and tried[n] != case[n]):
                raise InputError(
                    f"{name} = {value!r} brings its own {fixed}, which all candidates must share. "
                    f"Set {fixed} in [settings], or move {name} to [compare]."
                )
    seeds = content.get("seeds", [cases[0].settings.seed])
    if not seeds or len({Settings(seed=seed).seed for seed in seeds}) < len(seeds):
        raise InputError("seeds must list at least one seed, and none twice.")
    return Experiment(
        title=content.get("title", path.stem),
        data=[path.parent / each for each in content.get("data", [])] or None,
        seeds=tuple(seeds),
        cases=cases,
        search=search,
        picks=[*_picks(search, content.get("samples"))],
    )


def _cases(
    base: dict[str, Any], listed: Sequence[Any], compare: Mapping[str, Sequence[Any]]
) -> tuple[Case, ...]:
    if not 0 < len(listed) * math.prod(map(len, compare.values())) <= MAX_CASES:
        raise InputError(f"[[case]] times [compare] must give 1 to {MAX_CASES:,} cases.")
    cases: dict[str, Case] = {}
    for entry, values in product(listed, product(*compare.values())):
        varied = _named(entry) | dict(zip(compare, values, strict=True))
        if "seed" in varied:
            raise InputError("list seeds in `seeds`, not in [compare] or [[case]].")
        parts = [varied.pop("name"), *values] if "name" in varied else varied.values()
        name = _folder_name(parts)
        if name.lower() in cases:
            raise InputError(f"two cases are called {name}. Give each [[case]] its own name.")
        cases[name.lower()] = Case(name, varied, settings_from(base | varied, f"case {name}"))
    return tuple(cases.values())


def _beside(path: Path, case: Case) -> Case:
    """Like `data`, an auxiliary study's path counts from the experiment's file."""
    if not case.settings.auxiliary:
        return case
    auxiliary = str(path.parent / case.settings.auxiliary)
    return replace(case, settings=replace(case.settings, auxiliary=auxiliary))


def _folder_name(parts: Any) -> str:
    words = ("+".join(map(str, part)) if isinstance(part, list) else str(part) for part in parts)
    return re.sub(r"[^\w.+-]", "_", "-".join(words)).strip(".")[:120] or "default"


def _picks(search: Mapping[str, Sequence[Any]], samples: int | None) -> Iterator[dict[str, Any]]:
    """Candidates that share a compiled program follow each other."""
    size = math.prod(map(len, search.values()))
    if not 0 < min(size if samples is None else samples, size) <= MAX_CANDIDATES or size >= 2**63:
        raise InputError(
            f"[search] spans {size:,} candidates. Set `samples` to draw 1 to {MAX_CANDIDATES:,}."
        )
    if samples is None or samples >= size:
        places: Sequence[int] = range(size)
    else:
        places = sorted(random.Random(0).sample(range(size), samples))
    for place in places:
        pick = {}
        for name in sorted(search, key=lambda name: name not in names_in(Hyperparameters)):
            place, index = divmod(place, len(search[name]))
            pick[name] = search[name][index]
        yield {name: pick[name] for name in search}


def _lists(content: Mapping[str, Any], table: str) -> dict[str, Any]:
    lists = _named(content.get(table, {}))
    return {n: validate(list[Any], lists[n], f"[{table}] {n}", min_length=1) for n in lists}


def _named(values: Mapping[str, Any]) -> dict[str, Any]:
    return {key.replace("-", "_"): value for key, value in values.items()}
