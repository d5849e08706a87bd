"""A signal's unit: how it is spelled, judged from the values, and converted.

Write a unit as `ECG [uV]`, `ECG (uV)`, `ecg_uV`, or in a row below the names. It may be spelled
out, as `microvolts` or `m/(s^2)`. Intervals may count `s/256` or `1/1024 s`. A unit that is stated
but unknown gives a warning. Without one, the size of the values may settle it.
An accelerometer's rows of 0, 0, 0 are gaps.

Skin resistance is converted to conductance. It is known by `resistance` or ohms in its name, or by
a median over 10 with responses that point down. Its unit is MOhm below 10, Ohm over 15,000, and
else kOhm.
"""

import re
import unicodedata
from collections.abc import Mapping
from functools import cache

import numpy as np
from scipy.ndimage import median_filter

from jaxstress.data.sensors import SENSOR_TYPES, Conversion, Range, SensorType, Values
from jaxstress.errors import InputError, warn

# A larger share of the level in half a second is a jolt, and counts as this much.
_JOLT = 0.05

# Applied in order, to lower case without spaces. Mega and milli both become m: no skin has
# milliohms, and no heart megavolts.
_UNIT_RESPELLINGS = {
    "\N{GREEK SMALL LETTER MU}|micro": "u",
    "\N{GREEK SMALL LETTER OMEGA}|ohms": "ohm",
    "^(mill?i(?!ohm|s$)|mega?(?=ohm))": "m",
    "^nano": "n",
    "^kilo?o?(?=ohm)": "k",
    "volts?$": "v",
    "siemens?$|mhos?$|sec(ond)?s?$": "s",
    r"^[1s]?/?(\d{3,4})(ths?)?s?$": r"s/\1",
    "^min(ute)?s?$": "min",
    "^hour$": "hours",
    "^(celsius|centigrade)$": "c",
    "^fahrenheit$": "f",
    "^kelvins?$": "k",
    "^(m?g)(s|force|ravity)$": r"\1",
    r"^m(et(er|re)s?)?(/|per|p)?(s(ec(ond)?)?((/|per)?s|2|squared)|squares)$": "m/s2",
}
# Stands for a unit where a column is known to hold resistance, in some multiple of ohms.
RESISTANCE = "resistance"


def tidy_unit(unit: str) -> str:
    """One spelling for `µS`, `uS` and `microsiemens`."""
    text = unicodedata.normalize("NFKC", unit.replace("º", "")).lower()
    text = re.sub(r"[\s°^*·⋅._()\N{MINUS SIGN}-]|deg(rees?)?", "", text)
    for pattern, spelling in _UNIT_RESPELLINGS.items():
        text = re.sub(pattern, spelling, text)
    return text


def is_unit(text: str) -> bool:
    unit = tidy_unit(text)
    return unit == "bpm" or any(unit in _list_conversions(each) for each in SENSOR_TYPES.values())


def convert(
    values: Values, kind: str, unit: str, name: str, span_s: float = 0.0
) -> tuple[Values, list[str]]:
    """The values in their kind's unit, and a note if that changed them.

    `span_s` is how long a whole signal lasts. A chunk has none, as it tells too little of its unit.
    """
    sensor = SENSOR_TYPES[kind]
    # A sensor that feels gravity never reads 0 on all axes.
    if sensor.is_motion and (is_zero := ~values.any(axis=1)).any():
        is_filler = is_zero.all() or bool(judged_unit(values[~is_zero], kind))
        values = np.where(np.reshape(is_zero & is_filler, (-1, 1)), np.nan, values)
    if not sensor.unit or np.isnan(values).all():
        return values, []
    source, conversions = unit, _list_conversions(sensor)
    if unit not in conversions:
        is_resistance = unit == RESISTANCE or (kind == "eda" and _point_down(values, span_s, name))
        size = size_of(values, kind)
        suspected = _look_up(size, sensor.suspect_sizes) if span_s else ""
        source = tidy_unit(_judge_size(size, sensor, is_resistance) or suspected)
        if is_resistance and unit != RESISTANCE:
            warn(
                f"{name} has responses that point down, so it is read as skin resistance. If it is "
                "conductance, state its unit: --columns 'NAME=eda[uS]'."
            )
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
    _check_plausible(size_of(values, kind), sensor, name, is_open=span_s > 0 and not source)
    return values, notes


def judged_unit(values: Values, kind: str) -> str:
    """The unit that the size of the values settles, or "" if it settles none."""
    return tidy_unit(_look_up(size_of(values, kind), SENSOR_TYPES[kind].sizes))


def size_of(values: Values, kind: str) -> float:
    """A signal's median, or with several channels the median of their norm. NaN for no samples."""
    sizes = np.linalg.norm(values, axis=1) if SENSOR_TYPES[kind].channels > 1 else values
    return float(np.nanmedian(sizes)) if np.isfinite(sizes).any() else np.nan


def suspected_unit(size: float, kind: str) -> str:
    """The unit that a signal's size points to, or "" if it fits the kind's own."""
    sensor = SENSOR_TYPES[kind]
    if unit := _look_up(size, sensor.suspect_sizes):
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
        return "Ohm" if size > 15_000 else "MOhm" if size < 10 else "kOhm"
    return _look_up(size, sensor.sizes)


def _look_up(size: float, sizes: Mapping[str, Range]) -> str:
    return next((unit for unit, (low, high) in sizes.items() if low < size < high), "")


def _point_down(values: Values, span_s: float, name: str) -> bool:
    """Whether the skin's responses, which start fast and fade slowly, are falls.

    A level that is rare in µS and common in kΩ is refused if they point neither way.
    """
    known = values[values > 0]
    halves = int(min(2 * span_s, len(known)))
    if halves < 40 or (level := np.median(known)) < 10:
        return False
    means = known[: len(known) // halves * halves].reshape(halves, -1).mean(axis=1)
    steps = np.diff(np.log(means))
    steps -= median_filter(steps, 41)
    rises, falls = (np.sum(np.clip(each, 0, _JOLT) ** 2) for each in (steps, -steps))
    is_down = bool(falls > (2.5 if level < 25 else 1.2) * rises + 1e-5)
    if level >= 25 and not is_down and falls >= 0.95 * rises:
        raise InputError(
            f"{name} has a level of {level:.4g} and no clear responses, so it may be conductance "
            "or resistance. State its unit: --columns 'NAME=eda[uS]' or 'NAME=eda[kOhm]'."
        )
    return is_down


def _check_plausible(size: float, sensor: SensorType, name: str, is_open: bool) -> None:
    if sensor.name == "ibi" and not 0.2 < size < 3:
        raise InputError(f"{name} has a median of {size:g} s, so it holds no beat intervals.")
    if sensor.plausible and (size < sensor.plausible[0] or size > sensor.plausible[1]):
        fault = f"{name} may not be in {sensor.unit} (median: {size:.4g})"
        remedy = f"State its unit, as in --columns 'NAME={sensor.name}[UNIT]'."
        if is_open and "Ohm" in sensor.conversions:  # Even its direction is in doubt.
            raise InputError(f"{fault}. {remedy}")
        warn(f"{fault}, and features skip its implausible samples. {remedy}")
