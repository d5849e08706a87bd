"""The options that commands share, and parsing them: defaults, then `--config`, then flags."""

from collections.abc import Sequence
from dataclasses import Field, dataclass, field, fields, make_dataclass, replace
from datetime import datetime
from functools import partial
from pathlib import Path
from typing import Annotated, Any, TypeVar

import tyro

from jaxstress.data.formats.files import check_packing
from jaxstress.settings.files import read_settings
from jaxstress.settings.flat import InputSettings, Settings
from jaxstress.settings.values import default_of

Options = TypeVar("Options")
DataPath = Annotated[tyro.conf.Positional[Path], tyro.conf.arg(metavar="DATA")]
DataPaths = Annotated[tyro.conf.Positional[tuple[Path, ...]], tyro.conf.arg(metavar="DATA...")]
# A list takes one comma-separated value per flag, so that it never swallows the data's path.
_STYLE = (tyro.conf.UseAppendAction, tyro.conf.DisallowNone)


@dataclass(frozen=True, kw_only=True)
class Featurising:
    """Options of a command that reads data."""

    config: Path | None = None
    """TOML file of settings; flags override it."""
    settings: InputSettings = field(default_factory=InputSettings)


@dataclass(frozen=True, kw_only=True)
class Training(Featurising):
    """Options of a command that takes every setting."""

    settings: Settings = field(default_factory=Settings)


def parse(command: str, options: type[Options], arguments: Sequence[str]) -> Options:
    """The command's options. Its `settings`, if it has any, are a flag each."""
    read = partial(tyro.cli, prog=f"jaxstress {command}", args=arguments, config=_STYLE)
    if issubclass(options, Featurising):
        values = vars(read(_with_flags(options)))
        given = {name: v for name, v in vars(values["settings"]).items() if v not in (None, ())}
        base = read_settings(values["config"]) if values["config"] else Settings()
        parsed: Any = options(**values | {"settings": replace(base, **given)})
    else:
        parsed = read(options)
    _check_paths(getattr(parsed, "data", None))
    return parsed


def pick(command: object, *names: str) -> dict[str, Any]:
    """These options of a command, as keywords for its workflow."""
    return {name: getattr(command, name) for name in names}


def name_run_folder(command: str) -> Path:
    """A new folder for the results of a command that has no `--out`."""
    return Path("runs", f"{command}-{datetime.now():%Y%m%d-%H%M%S}")


def _check_paths(data: Path | tuple | None) -> None:
    """Refuse a zip that unpacks too far, before the seconds that JAX takes to start."""
    if isinstance(data, Path):
        check_packing(data)
    else:
        for each in data or ():
            _check_paths(each)


def _with_flags(options: type[Featurising]) -> type:
    """The options with settings that are None or empty unless given, and show their defaults."""
    group = Settings if issubclass(options, Training) else InputSettings
    scalars = [_flag(each) for each in fields(group) if each.default != ()]
    flags: Any = _subclass(group, scalars, __post_init__=lambda _: None)
    return _subclass(options, [("settings", Annotated[flags, tyro.conf.OmitArgPrefixes], flags())])


def _subclass(base: type, changed: list[tuple[str, Any, Any]], **methods: Any) -> type:
    """A dataclass with the help texts of `base`, and some fields of another type and default."""
    members = {"__doc__": base.__doc__, **methods}
    return make_dataclass("_", changed, bases=(base,), namespace=members, frozen=True, kw_only=True)


def _flag(setting: Field) -> tuple[str, Any, None]:
    kind: Any = setting.type
    usual = default_of(setting)
    hint = tyro.conf.arg(help_behavior_hint="" if usual in (None, "") else f"(default: {usual})")
    return setting.name, Annotated[kind | None, hint], None
