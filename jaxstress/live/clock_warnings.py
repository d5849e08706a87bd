"""The warnings about a live stream. Each kind has its own allowance for each sensor.

A warning names the likely unit if the median of two slices' first chunks, or of one chunk of 6 s or
more, points to another: S, kOhm or Ohm, °F or K, mg, m/s² or 1/64 g, or intervals in ms. A
resistance under 100 kOhm cannot be told from a conductance. Each warning comes once for each
sensor, and that of a jump up to ten times.
"""

import math
from collections import Counter

import numpy as np

from jaxstress.data.columns.units import size_of, suspected_unit
from jaxstress.data.sensors import SENSOR_TYPES
from jaxstress.dsp.resample import Samples
from jaxstress.errors import warn
from jaxstress.features.schema import SLICE_S

# A clock that keeps jumping must not fill a log.
MAX_JUMP_WARNINGS = 10
_DOUBTS = {
    "stray": "A chunk of {sensor} is dropped: its time stamp was {off_s:+,.0f} s off, and the next "
    "one did not bear that out. If that goes on, check the device's clock.",
    "other clock": "The clock of {sensor} did not jump with another sensor's, so its times are "
    "moved by {off_s:+,.0f} s until it does. Give all sensors' times on one clock.",
    "repeats": "Samples of {sensor} repeat earlier times, and are dropped.",
    "lateness": "Samples of {sensor} came after their slice had closed, and are dropped. If that "
    "goes on, raise the lag.",
}


class ClockWarnings:
    """Warns of what looks wrong in a stream, and counts the warnings so that none repeats."""

    def __init__(self) -> None:
        self._told: Counter[tuple[str, str]] = Counter()
        self._judged_in: dict[str, int] = {}
        self._suspected: dict[str, str] = {}

    def of_unit(
        self, sensor: str, kind: str, values: Samples, length_s: float, slice_number: int
    ) -> None:
        """Warn if the samples seem to be in another unit, judging one chunk in each slice."""
        known = SENSOR_TYPES[kind]
        can_tell = known.plausible or known.sizes or known.suspect_sizes
        if self._judged_in.get(sensor) == slice_number or not can_tell:
            return
        # A median takes as long as the rest of a push, so one sample that looks right is enough.
        size = math.hypot(*values[-1].tolist())
        if not math.isfinite(size) or suspected_unit(size, kind):
            with np.errstate(all="ignore"):
                size = size_of(values.astype(float), kind)
        if not math.isfinite(size):
            return
        self._judged_in[sensor] = slice_number
        before, unit = self._suspected.get(sensor), suspected_unit(size, kind)
        self._suspected[sensor] = unit
        # One short chunk may be a glitch, such as the 382 °C with which an E4 can start.
        if unit and (unit == before or length_s >= SLICE_S):
            message = f"{sensor} seems to be in {unit} (median: {size:.4g})."
            self._tell(sensor, f"in {unit}", f"{message} Convert it to {known.unit} first.")

    def of_jump(self, sensor: str, jump_s: float, is_reset: bool) -> None:
        way, result = "forwards" if jump_s > 0 else "back", "The time between is a gap."
        if is_reset:
            result = "The origin moves with it, so that start_s runs on."
        message = f"The clock of {sensor} jumped {way} by {abs(jump_s):,.0f} s. {result}"
        self._tell(sensor, f"jump {way}", message, MAX_JUMP_WARNINGS)

    def of(self, doubt: str, sensor: str, off_s: float = 0.0) -> None:
        """Warn of one of the `_DOUBTS` about a sensor's stamps, which are so far off."""
        self._tell(sensor, doubt, _DOUBTS[doubt].format(sensor=sensor, off_s=off_s))

    def _tell(self, sensor: str, doubt: str, message: str, times: int = 1) -> None:
        self._told[sensor, doubt] += 1
        if self._told[sensor, doubt] <= times:
            warn(message)
