"""Settings from a TOML file, or from the keys of a stored one."""

import os
import re
import tomllib
from collections.abc import Mapping
from dataclasses import fields
from pathlib import Path
from typing import Any

from jaxstress.errors import InputError, check_bounded, choose
from jaxstress.job_log import note_input
from jaxstress.settings.flat import SHIPPED_PREFIX, Settings
from jaxstress.settings.values import HELD_PREFIX, REGISTRIES, validate
from jaxstress.storage.outputs import at_home

FORMAT = 1
MAX_TOML_BYTES = 4_000_000


def settings_from(values: Mapping[str, Any], source: str | Path) -> Settings:
    """Settings from the keys of a file; `source` names it in errors."""
    named = with_underscores(values)
    if validate(int, named.pop("format", FORMAT), f"{source}: format") != FORMAT:
        raise InputError(f"{source} is not in settings format {FORMAT}. Upgrade jaxstress.")
    try:
        for key in named:
            choose("setting", key, {each.name: each for each in fields(Settings)})
        return Settings(**named)
    except InputError as error:
        raise InputError(f"{source}: {error}") from None


def read_settings(path: str | Path) -> Settings:
    """The settings of a TOML file, or those that the cases of an experiment's file share."""
    values = read_toml(path)
    shared = values.get("settings")
    own = with_underscores(shared if isinstance(shared, dict) else values)
    return settings_from(anchor_paths(own, Path(path).parent), path)


def with_underscores(values: Mapping[str, Any]) -> dict[str, Any]:
    """A file's table, in whose keys dashes count as `_`."""
    return {key.replace("-", "_"): value for key, value in values.items()}


def anchor_paths(values: Mapping[str, Any], folder: Path) -> dict[str, Any]:
    """A file's settings, with each path in them counted from the file's `folder`."""
    paths = {n: str(folder / at_home(v)) for n, v in values.items() if _is_path(n, v, folder)}
    return {**values, **paths}


def _is_path(setting: str, value: Any, folder: Path) -> bool:
    if not (value and isinstance(value, str)):
        return False
    if setting == "moment_weights":  # or else a name on Hugging Face
        return os.path.exists(folder / value)  # noqa: PTH110
    if setting in REGISTRIES:
        return value.rpartition(":")[0].endswith(".py")
    is_name = value.startswith((SHIPPED_PREFIX, HELD_PREFIX))
    return setting in ("auxiliary", "start_from") and not is_name


def read_toml(path: str | Path) -> dict[str, Any]:
    """A TOML file's content, within limits of size and depth."""
    note_input(path)
    try:
        with Path(path).open("rb") as file:
            if len(raw := file.read(MAX_TOML_BYTES + 1)) > MAX_TOML_BYTES:
                raise ValueError(f"it is over the limit of {MAX_TOML_BYTES:,} bytes")
        # The time and memory that tomllib takes grow with the square of a dotted key's parts.
        if re.search(rb"(\.[^.,=\n]+){100}", raw):
            raise RecursionError
        check_bounded(values := tomllib.loads(re.sub("\r\n?", "\n", raw.decode("utf-8-sig"))))
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}.") from None
    except RecursionError:
        raise InputError(f"{path} is nested too deeply to hold settings.") from None
    except ValueError as error:
        raise InputError(f"{path} is not TOML in UTF-8: {error}.") from None
    return values
