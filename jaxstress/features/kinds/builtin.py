"""Every kind of sensor by its name, and which sensor helps which."""

from collections.abc import Mapping
from dataclasses import replace
from importlib import import_module

from jaxstress.data import sensors
from jaxstress.features.kinds.kind import Kind

KINDS: Mapping[str, Kind] = {
    name: replace(import_module(f"jaxstress.features.kinds.{name}").KIND, name=name)
    for name in sensors.KINDS
}


def find_helpers(kinds: Mapping[str, str]) -> dict[str, str]:
    """By sensor, the first one at its site that is of its kind's `helper` kind, if there is one."""
    first = {(sensors.site_of(n, kinds[n]), kinds[n]): n for n in sorted(kinds, reverse=True)}
    wanted = {n: (sensors.site_of(n, kind), KINDS[kind].helper) for n, kind in kinds.items()}
    return {name: first[each] for name, each in wanted.items() if each in first}
