"""The kinds of sensor, a file each, by their names, and which sensor helps which."""

from collections.abc import Mapping
from importlib import import_module

from jaxstress.data import sensors
from jaxstress.features.kind import Kind


def _load_kind(name: str) -> Kind:
    module = import_module(f"{__name__}.{name}")
    functions = {each: getattr(module, each) for each in ("init", "observe", "measure")}
    return Kind(**vars(module.SPEC), name=name, measures=module.MEASURES, **functions)


KINDS: Mapping[str, Kind] = {name: _load_kind(name) for name in sensors.KINDS}


def find_helpers(kinds: Mapping[str, str]) -> dict[str, str]:
    """Find each sensor's helper, if any: the first at its site of its kind's `helper` kind."""
    first = {(sensors.site_of(n, kinds[n]), kinds[n]): n for n in sorted(kinds, reverse=True)}
    wanted = {n: (sensors.site_of(n, kind), KINDS[kind].helper) for n, kind in kinds.items()}
    return {name: first[each] for name, each in wanted.items() if each in first}
