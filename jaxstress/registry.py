"""Tables of things by name, which a user's own can join: caches, models, features and splits.

Settings hold only text, so that they can be stored and compared. A user's own thing goes by the
name `module:Name` or `file.py:Name`, and an object that is given as it is gets such a name.
"""

import copy
import importlib
import importlib.util
import inspect
import re
import secrets
import sys
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import reduce
from itertools import count
from pathlib import Path
from pkgutil import resolve_name
from types import ModuleType
from typing import Any, TypeVar

from jaxstress.errors import InputError, choose

Thing = TypeVar("Thing")

# Users' own things by name. Within a process, a name keeps its first object.
_OWN: dict[str, Any] = {}
_THIS_PROCESS = secrets.token_hex()


@dataclass(frozen=True, eq=False)
class Registry(Mapping[str, Thing]):
    """The things of one kind. Iterating gives the built-in names, and any name can be looked up.

    `built_in` maps names to `module:Name` within jaxstress, imported on first use. A user's own
    is a subclass of `base`, or whatever `adopt` turns into one, or with `objects` an instance.
    """

    what: str
    base: str
    built_in: Mapping[str, str]
    adopt: Callable[[Any], Any] = lambda thing: thing
    objects: bool = False

    def __getitem__(self, name: str) -> Thing:
        if is_own(name):
            return self._check(self.adopt(find_own(self.what, name)))
        try:
            return resolve_name(f"jaxstress.{choose(self.what, name, self.built_in)}")
        except InputError as error:
            raise InputError(f"{error} Or name your own, as module:Name or file.py:Name.") from None

    def __iter__(self) -> Iterator[str]:
        return iter(self.built_in)

    def __len__(self) -> int:
        return len(self.built_in)

    def __contains__(self, name: object) -> bool:
        return name in self.built_in

    def name_of(self, thing: Any) -> str:
        """A name for a class or an object, which finds it again even if it has no file.

        Further classes of one name, as a notebook's cell makes each time it runs, get `#2`, `#3`...
        """
        is_class = isinstance(thing, type)
        kind = thing if is_class else type(thing)
        plain = f"{kind.__module__}:{kind.__qualname__ if is_class else _describe(thing)}"
        for name, place in self.built_in.items():
            if plain == f"jaxstress.{place}":
                return name
        for name in (plain if number == 1 else f"{plain}#{number}" for number in count(1)):
            if name not in _OWN:
                # A copy, so that a later change of the object changes no settings.
                _OWN[name] = copy.deepcopy(thing)
                break
            known = _OWN[name]
            if known is thing or (type(known) is kind and _hash_state(known) == _hash_state(thing)):
                break
        return name

    def _check(self, thing: Any) -> Any:
        """The thing, or an error if it is not of this table's kind."""
        base = resolve_name(f"jaxstress.{self.base}")
        if self.objects and isinstance(thing, base):
            return thing
        if not (isinstance(thing, type) and issubclass(thing, base)):
            raise InputError(f"A {self.what} must subclass {base.__name__}; {thing!r} does not.")
        if inspect.isabstract(thing):
            missing = " and ".join(sorted(vars(thing)["__abstractmethods__"]))
            raise InputError(f"The {self.what} {thing.__name__} is incomplete: define {missing}.")
        return thing


def is_own(name: str) -> bool:
    """Whether the name stands for code from outside jaxstress."""
    return ":" in name


def local_name(name: str) -> str:
    """A name without its module: `Mine(gain=2)` for `my_file:Mine(gain=2)#2`."""
    return re.sub(r"^[^(]*:|#\d+$", "", name)


def short_name(name: str) -> str:
    """The class in a name: `Mine` for `my_file:Mine(gain=2)`."""
    return local_name(name).partition("(")[0]


def source_of(name: str) -> str:
    """The code of the file that a user's own class came from.

    For an object, which may hold any code, or a class typed at a prompt, it is a text that no other
    process gives.
    """
    with suppress(OSError, TypeError, KeyError):
        if isinstance(thing := find_own("class", name), type):
            return inspect.getsource(sys.modules[thing.__module__])
    return _THIS_PROCESS


def _describe(thing: Any) -> str:
    text = re.sub(r" at 0x\w+", "", " ".join(repr(thing).split()))
    return text if text.startswith(type(thing).__qualname__) else f"{type(thing).__qualname__}()"


def _hash_state(thing: Any) -> Any:
    """A hash that is equal for equal objects, whose `repr` may be cut short."""
    import joblib

    with suppress(Exception):  # what cannot be pickled equals nothing
        return joblib.hash(vars(thing))
    return object()


def find_own(what: str, name: str) -> Any:
    """The user's own thing of that name, as it is. This imports its module."""
    if name in _OWN:
        return _OWN[name]
    source, _, attribute = re.sub(r"#\d+$", "", name).rpartition(":")
    if not (source and attribute):
        raise InputError(f"Name a {what} of your own as module:Name or file.py:Name, not {name!r}.")
    module = _import(what, source)
    try:
        thing = reduce(getattr, attribute.split("."), module)
    except AttributeError:
        raise InputError(
            f"The {what} {name!r}: {getattr(module, '__file__', source)} has no {attribute}. Check "
            "the spelling, and define it at the top level of that file."
        ) from None
    if not source.endswith(".py"):  # a relative path means another file in another folder
        _OWN[name] = thing
    return thing


def _import(what: str, source: str) -> ModuleType:
    # An installed command, unlike `python`, does not look in the current folder by itself.
    folder = str(Path(source).resolve().parent if source.endswith(".py") else Path.cwd())
    sys.path.append(folder)
    importlib.invalidate_caches()
    try:
        if source.endswith(".py"):
            return _run_file(Path(source).expanduser().resolve())
        return importlib.import_module(source)
    except (Exception, SystemExit) as error:
        raise InputError(
            f"Cannot load a {what} from {source}: {type(error).__name__}: {error}. Name a Python "
            "file, or a module that is installed or in the current folder, that imports cleanly."
        ) from error
    finally:
        sys.path.remove(folder)


def _run_file(path: Path) -> ModuleType:
    """A file's module. It is named by its path, so that `name_of` finds it from any folder."""
    name = str(path)
    if name not in sys.modules:
        spec = importlib.util.spec_from_file_location(name, path)
        assert spec is not None and spec.loader is not None  # true of any path that ends in .py
        sys.modules[name] = importlib.util.module_from_spec(spec)
        try:
            spec.loader.exec_module(sys.modules[name])
        except BaseException:
            del sys.modules[name]
            raise
    return sys.modules[name]
