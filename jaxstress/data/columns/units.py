"""From the units that files state to the unit of each kind of sensor."""

import re
import unicodedata
from functools import cache

import numpy as np

from jaxstress.data.sensors import SENSOR_TYPES, Conversion, SensorType, Values
from jaxstress.errors import InputError, warn

# Applied in order, to lower case without spaces. Mega and milli both become m: no skin has
# milliohms, and no heart megavolts.
_RESPELLINGS = {
    "\N{GREEK SMALL LETTER MU}|micro": "u",
    "\N{GREEK SMALL LETTER OMEGA}|ohms": "ohm",
    "^(mill?i(?!ohm|s$)|mega?(?=ohm))": "m",
    "^nano": "n",
    "^kilo?o?(?=ohm)": "k",
    "volts?$": "v",
    "siemens?$|mhos?$|sec(ond)?s?$": "s",
    "^min(ute)?s?$": "min",
    "^hour$": "hours",
    "^(celsius|centigrade)$": "c",
    "^fahrenheit$": "f",
    "^kelvins?$": "k",
    "^(m?g)(s|force|ravity)$": r"\1",
    r"^m(et(er|re)s?)?(/|per|p)?(s(ec(ond)?)?((/|per)?s|2|squared)|squares)$": "m/s2",
}
# Stands for a unit where a layout is known to hold resistance, in ohms or kiloohms.
RESISTANCE = "resistance"


def tidy_unit(unit: str) -> str:
    """One spelling for `µS`, `uS` and `microsiemens`."""
    text = unicodedata.normalize("NFKC", unit.replace("º", "")).lower()
    text = re.sub(r"[\s°^*·⋅._()\N{MINUS SIGN}-]|deg(rees?)?", "", text)
    for pattern, spelling in _RESPELLINGS.items():
        text = re.sub(pattern, spelling, text)
    return text


def is_unit(text: str) -> bool:
    unit = tidy_unit(text)
    return unit == "bpm" or any(unit in _list_conversions(each) for each in SENSOR_TYPES.values())


def convert(values: Values, kind: str, unit: str, name: str) -> tuple[Values, list[str]]:
    """The values in their kind's unit, and a note if that changed them."""
    sensor = SENSOR_TYPES[kind]
    if not sensor.unit or np.isnan(values).all():
        return values, []
    source, conversions = unit, _list_conversions(sensor)
    if unit not in conversions:
        source = judged_unit(values, kind, unit == RESISTANCE)
    if unit and unit not in (*conversions, RESISTANCE):
        warn(
            f"{name} is stated to be in {unit!r}, which is no known unit of {kind}, so it is read "
            f"as {source or sensor.unit}. If that is wrong, state its unit: "
            f"--columns 'NAME={kind}[UNIT]'."
        )
    notes = []
    if (conversion := conversions.get(source, 1.0)) != 1.0:
        values = conversion(values) if callable(conversion) else values * conversion
        judged = "" if source == unit else ", a unit judged from the size of its values,"
        notes.append(f"{name} was converted from {source}{judged} to {sensor.unit}.")
    _check_size(size_of(values, kind), sensor, name)
    return values, notes


def judged_unit(values: Values, kind: str, is_resistance: bool = False) -> str:
    """The unit that the size of the values settles, or "" if it settles none."""
    return tidy_unit(_judge_size(size_of(values, kind), SENSOR_TYPES[kind], is_resistance))


def size_of(values: Values, kind: str) -> float:
    """A signal's median, or with several channels the median of their norm. NaN for no samples."""
    sizes = np.linalg.norm(values, axis=1) if SENSOR_TYPES[kind].channels > 1 else values
    return float(np.nanmedian(sizes)) if np.isfinite(sizes).any() else np.nan


def suspected_unit(size: float, kind: str) -> str:
    """The unit that a signal's size points to, or "" if it fits the kind's own."""
    sensor = SENSOR_TYPES[kind]
    for unit, (low, high) in sensor.suspect_sizes.items():
        if low < size < high:
            return unit
    too_high = sensor.plausible is not None and size > sensor.plausible[1]
    unit = _judge_size(size, sensor, is_resistance=too_high and "Ohm" in sensor.conversions)
    if unit and unit != sensor.unit:
        return unit
    return "another unit" if too_high else ""


@cache
def _list_conversions(sensor: SensorType) -> dict[str, Conversion]:
    """The conversion from each unit of a kind, its own too, by the unit's tidy spelling."""
    stated = {sensor.unit: 1.0, **sensor.conversions}
    return {tidy_unit(unit): conversion for unit, conversion in stated.items() if unit}


def _judge_size(size: float, sensor: SensorType, is_resistance: bool) -> str:
    """The unit where nature fixes the size: of gravity, a heart beat or the skin's resistance."""
    if is_resistance and not sensor.sizes:
        return "Ohm" if size > 15_000 else "kOhm"
    return next((unit for unit, (low, high) in sensor.sizes.items() if low < size < high), "")


def _check_size(size: float, sensor: SensorType, name: str) -> None:
    if sensor.name == "ibi" and not 0.2 < size < 3:
        raise InputError(f"{name} has a median of {size:g} s, so it holds no beat intervals.")
    if sensor.plausible and (size < sensor.plausible[0] or size > sensor.plausible[1]):
        warn(
            f"{name} may not be in {sensor.unit} (median: {size:.4g}) and is "
            f"read as it is. State its unit, as in --columns 'NAME={sensor.name}[UNIT]'."
        )
