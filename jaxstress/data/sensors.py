"""The kinds of sensor that can be read, and choosing sensors by name, kind or group."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from math import inf

import numpy as np
from jaxtyping import Float

from jaxstress.errors import InputError

Column = Float[np.ndarray, " row"]
Values = Float[np.ndarray, "sample channel"]
Conversion = float | Callable[[Values], Values]
Range = tuple[float, float]


@dataclass(frozen=True, eq=False)
class SensorType:
    """A kind of sensor: what files and live streams call it, and the units that it comes in.

    A signal's size is its median, or with several channels the median of their norm.
    """

    name: str
    aliases: str = ""
    """Other words for it in a column's name or an LSL stream's type, parted by spaces."""
    unit: str = ""
    """What readers convert it to. Without one, values stay as the device gave them."""
    conversions: Mapping[str, Conversion] = field(default_factory=dict)
    """For each other unit, the factor or the function that gives `unit`."""
    channels: int = 1
    plausible: Range | None = None
    """The sizes that it can have in `unit`. Another gives a warning."""
    sizes: Mapping[str, Range] = field(default_factory=dict)
    """Where nature fixes its size: that size in each unit, which settles an unstated unit."""
    suspect_sizes: Mapping[str, Range] = field(default_factory=dict)
    """Sizes that point to another unit. A file is converted, and a live stream warns."""
    is_motion: bool = False
    is_slow: bool = False
    """Whether devices may sample it just a few times a second."""
    is_pulse: bool = False
    """Whether it is the waveform of the heart beat, for which a heart rate is often mistaken."""


def _invert_resistance(ohms_per_unit: float) -> Conversion:
    return lambda values: 1e6 / np.where(values > 0, values * ohms_per_unit, np.nan)


SECONDS_PER = {"hours": 3600.0, "min": 60.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9}
SECONDS_PER |= dict.fromkeys(("s", "sec", "secs", "second", "seconds"), 1.0)
SECONDS_PER |= dict.fromkeys(("msec", "millis", "milliseconds"), 1e-3)
SECONDS_PER |= {f"s/{ticks}": 1 / ticks for ticks in (128, 256, 512, 1000, 1024)}
_G_PER = {"g": 1.0, "mg": 1e-3, "m/s²": 1 / 9.80665, "1/64 g": 1 / 64}
_GRAVITY = {unit: (0.7 / g, 1.4 / g) for unit, g in _G_PER.items()}
_OHMS_PER = {"Ohm": 1.0, "kOhm": 1e3, "MOhm": 1e6}

_TYPES = (
    SensorType(
        "acc", "accel acceleration accelerometer", "g", _G_PER,
        channels=3, plausible=(0, 3), sizes=_GRAVITY, is_motion=True,
    ),
    SensorType("bvp", "ppg pleth photoplethysmogram", is_pulse=True),
    SensorType("ecg", "ekg electrocardiogram", "mV", {"V": 1e3, "µV": 1e-3}, is_pulse=True),
    SensorType(
        "eda", "gsr conductance electrodermal", "µS",
        {"nS": 1e-3, "mS": 1e3, "S": 1e6}
        | {unit: _invert_resistance(ohms) for unit, ohms in _OHMS_PER.items()},
        plausible=(0, 100), suspect_sizes={"S": (1e-8, 1e-4)}, is_slow=True,
    ),
    SensorType("eeg", "", "µV", {"V": 1e6, "mV": 1e3}),
    SensorType("emg", "", "mV", {"V": 1e3, "µV": 1e-3}),
    SensorType("fnirs", "nirs hbo hbr hhb"),
    SensorType(
        "ibi", "rri nni ppi bbi", "s", SECONDS_PER, sizes={"ms": (10, inf), "s": (-inf, inf)}
    ),
    SensorType("resp", "rsp respiration breathing"),
    SensorType(
        "temp", "skt temperature", "°C",
        {"°F": lambda values: (values - 32) / 1.8, "K": lambda values: values - 273.15},
        plausible=(0, 50), suspect_sizes={"°F": (60, 115), "K": (280, 320)}, is_slow=True,
    ),
)  # fmt: skip
SENSOR_TYPES = {each.name: each for each in _TYPES}
KINDS = SENSOR_TYPES.keys()
PLACES = ("wrist", "chest")
# The kinds that are on or off the skin together, if they share a site.
BAND = ("acc", "bvp", "eda", "temp")


def site_of(name: str, kind: str) -> str:
    """Where a sensor is worn: what its name has in front of its kind, as `wrist` in `wrist_eda`."""
    words = name.lower().split("_")
    return "_".join(words[: words.index(kind) if kind in words else -1])


def select_sensors(available: Mapping[str, str], wanted: Sequence[str]) -> tuple[str, ...]:
    """The sorted names among `available` (name to kind) that `wanted` asks for.

    A term is a name (`wrist_bvp`), a kind (`eda`) or a group (`wrist`, `chest`, `physiological`).
    Several terms are a union, `wrist+physiological` is an intersection, and no term means all.
    """
    terms = [wanted] if wanted and isinstance(wanted, str) else wanted or ()
    for term in terms:
        if not sensors_among(available, [term]):
            choices = ", ".join(_list_choices(available))
            raise InputError(f"No sensor in this data matches {term!r}. Choose from: {choices}.")
    return tuple(sensors_among(available, terms))


def sensors_among(kinds: Mapping[str, str], terms: Sequence[str]) -> list[str]:
    """`select_sensors` for one recording of a study, which may lack what a term names."""
    choices, names = _list_choices(kinds), set() if terms else set(kinds)
    for term in terms:
        parts = (choices.get(part.strip().lower(), ()) for part in term.split("+"))
        names |= set(kinds).intersection(*parts)
    return sorted(names)


def match_sensors(known: Mapping[str, str], given: Mapping[str, str]) -> dict[str, str]:
    """The known name of each given sensor that has one. Both map names to kinds.

    A name that is just a kind (`eda`) pairs with a fuller one (`wrist_eda`), on either side,
    where no other pairing is possible. Two fuller names must be equal.
    """
    matched = {}
    for own, kind in known.items():
        alike = [name for name in given if given[name] == kind]
        loose = [name for name in alike if kind in (name, own)]
        if own in alike:
            matched[own] = own
        elif len(loose) == 1 and list(known.values()).count(kind) == 1:
            matched[loose[0]] = own
    return {name: matched[name] for name in given if name in matched}


def _list_choices(available: Mapping[str, str]) -> dict[str, set[str]]:
    """The sensors that each usable term stands for: names first, then kinds, then groups."""
    names = sorted(available)
    pairs = [(name, name) for name in names]
    pairs += sorted((available[name], name) for name in names)
    pairs += [(place, name) for place in PLACES for name in names if name.startswith(f"{place}_")]
    motion = [kind for kind, each in SENSOR_TYPES.items() if each.is_motion]
    pairs += [("physiological", name) for name in names if available[name] not in motion]
    choices: dict[str, set[str]] = {}
    for term, name in pairs:
        choices.setdefault(term.lower(), set()).add(name)
    return choices
