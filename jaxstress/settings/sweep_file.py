"""An experiment's file: cases to report side by side, and settings to search within each."""

import math
import random
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, is_dataclass, replace
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

from jaxstress.errors import InputError, choose
from jaxstress.settings import files
from jaxstress.settings.files import FORMAT, anchor_paths, settings_from, with_underscores
from jaxstress.settings.flat import Settings, names_in, resolve_defaults
from jaxstress.settings.resolve import SHARED
from jaxstress.settings.values import name_thing, validate
from jaxstress.storage.outputs import at_home
from jaxstress.training.stages import Hyperparameters

MAX_CASES = 10_000
MAX_CANDIDATES = 100_000
SEARCH_VALIDATION_SHARE = 0.2

Table = dict[str, Any]
Lists = Mapping[str, Sequence[Any]]  # values to try, by setting

_KEYS: dict[str, Any] = {
    "format": int,
    "title": str,
    "data": list[str],
    "seeds": list[Any],
    "samples": int,
    "settings": Table,
    "compare": Table,
    "case": list[Table],
    "search": Table,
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
    search: Lists
    picks: Sequence[Mapping[str, Any]]  # each candidate's values of what is searched

    def with_settings(self, **changes: Any) -> "Experiment":
        cases = (replace(each, settings=replace(each.settings, **changes)) for each in self.cases)
        return replace(self, cases=tuple(cases))


def read_experiment(path: Path) -> Experiment:
    """The experiment in a TOML file. Every path in it counts from that file."""
    content = files.read_toml(path)
    try:
        return parse_experiment(content, path)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def parse_experiment(given: Mapping[str, Any], path: Path = Path("experiment")) -> Experiment:
    """The experiment of a file's content, or of a dict that may hold whatever `Settings` takes."""
    content = _convert_to_toml(given)
    if isinstance(content.get("data"), str):
        content["data"] = [content["data"]]
    for key, value in content.items():
        validate(choose("key", key, _KEYS), value, key)
    if content.get("format", FORMAT) != FORMAT:
        raise InputError(f"it is not in format {FORMAT}. Upgrade jaxstress.")
    base: Table = {"explain": False} | with_underscores(content.get("settings", {}))
    search = _read_lists(content, "search")
    if search and not base.get("validation_share"):
        base["validation_share"] = SEARCH_VALIDATION_SHARE
    cases = _make_cases(base, content.get("case", [{}]), _read_lists(content, "compare"), path)
    search = {n: [anchor_paths({n: v}, path.parent)[n] for v in search[n]] for n in search}
    if search:
        _check_search(search, [each.settings for each in cases])
    seeds = content.get("seeds", [cases[0].settings.seed])
    if not seeds or len({Settings(seed=seed).seed for seed in seeds}) < len(seeds):
        raise InputError("seeds must list at least one seed, and none twice.")
    return Experiment(
        title=content.get("title", path.stem),
        data=[path.parent / at_home(each) for each in content.get("data", [])] or None,
        seeds=tuple(seeds),
        cases=cases,
        search=search,
        picks=[*_draw_picks(search, content.get("samples"))],
    )


def _convert_to_toml(value: Any, name: str = "") -> Any:
    """A value in TOML's types: lists for other sequences, and names for classes and models."""
    if isinstance(value, Mapping):
        return {key: _convert_to_toml(each, key) for key, each in value.items()}
    if isinstance(value, list | tuple | range | np.ndarray):
        return [_convert_to_toml(each, name) for each in value]
    if isinstance(value, np.generic | Path):
        return value.item() if isinstance(value, np.generic) else str(value)
    if name == "cache" and is_dataclass(type(value)):
        raise InputError("give a cache as its class or name, and its fields as cache_options.")
    return name_thing(name, value)


def _check_search(search: Lists, cases: Sequence[Settings]) -> None:
    if any(case.explain for case in cases):
        raise InputError("a search cannot explain, since its folds end with different models.")
    if any(case.test_subjects > 1 for case in cases):
        raise InputError("a search needs one test subject a fold. Leave out test_subjects.")
    for name in sorted(SHARED & search.keys()):
        raise InputError(f"{name} cannot be searched. Move it to [compare].")
    shared = resolve_defaults(cases[0])
    for name, value in [(key, each) for key in search for each in search[key]]:
        tried = resolve_defaults(settings_from(vars(cases[0]) | {name: value}, "[search]"))
        for fixed in (n for n in sorted(SHARED) if vars(tried)[n] != vars(shared)[n]):
            raise InputError(
                f"{name} = {value!r} brings its own {fixed}, which all candidates must share. "
                f"Set {fixed} in [settings], or move {name} to [compare]."
            )


def _make_cases(base: Table, listed: list[Table], compare: Lists, path: Path) -> tuple[Case, ...]:
    """A case for each of the `listed` ones with each combination of the values to `compare`."""
    if not 0 < len(listed) * math.prod(map(len, compare.values())) <= MAX_CASES:
        raise InputError(f"[[case]] times [compare] must give 1 to {MAX_CASES:,} cases.")
    cases: dict[str, Case] = {}
    for entry, values in product(listed, product(*compare.values())):
        varied = with_underscores(entry) | dict(zip(compare, values, strict=True))
        if "seed" in varied:
            raise InputError("list seeds in `seeds`, not in [compare] or [[case]].")
        parts = [varied.pop("name"), *values] if "name" in varied else varied.values()
        name = _folder_name(parts)
        if name.lower() in cases:
            raise InputError(f"two cases are called {name}. Give each [[case]] its own name.")
        settings = settings_from(anchor_paths(base | varied, path.parent), f"case {name}")
        cases[name.lower()] = Case(name, varied, settings)
    return tuple(cases.values())


def _folder_name(parts: Iterable[Any]) -> str:
    words = ("+".join(map(str, part)) if isinstance(part, list) else str(part) for part in parts)
    return re.sub(r"[^\w.+-]", "_", "-".join(words)).strip(".")[:120] or "default"


def _draw_picks(search: Lists, samples: int | None) -> Iterator[Table]:
    """The search's candidates. Those that share a compiled program follow each other."""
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


def _read_lists(content: Mapping[str, Any], table: str) -> Lists:
    lists = with_underscores(content.get(table, {}))
    return {n: validate(list[Any], lists[n], f"[{table}] {n}", min_length=1) for n in lists}
