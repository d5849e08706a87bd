"""Stamps that are cut to the minute, as a spreadsheet saves them, to a time for each row."""

import numpy as np
from jaxtyping import Float

from jaxstress.data.columns.clock import measure_step
from jaxstress.errors import warn

_COARSE_TICK_S = 10.0
_REMEDY = "Export the times with their seconds."


def are_coarse(times_s: Float[np.ndarray, " row"]) -> bool:
    """Whether rows share stamps that lie further apart than a device's packets."""
    ticks = np.count_nonzero(np.diff(times_s)) + 1
    return bool(1 < ticks <= len(times_s) / 2) and measure_step(times_s) >= _COARSE_TICK_S


def refine(
    times_s: Float[np.ndarray, " row"], rate_hz: float | None, name: str
) -> Float[np.ndarray, " row"]:
    """Each row's time within its tick. Those of the first count back from the stamp's change."""
    tick_s = measure_step(times_s)
    _, firsts, counts = np.unique(times_s, return_index=True, return_counts=True)
    if len(inner := counts[1:-1]):
        usual = float(np.quantile(inner, 0.75, method="higher"))
    elif rate_hz:
        usual = rate_hz * tick_s
    else:
        usual = float(counts.max())
        warn(
            f"{name}: its stamps change only once, by {tick_s:g} s, so its rate and its start are "
            f"guesses. Give --rate. {_REMEDY}"
        )
    is_whole = counts >= min(usual - 1, 0.99 * usual)
    if short := np.count_nonzero(~is_whole[1:-1]):
        warn(
            f"{name}: rows are missing under {short} of its stamps, which change only every "
            f"{tick_s:g} s. Each gap is put last, so rows may be that much early. {_REMEDY}"
        )
    slots = np.where(is_whole, counts, usual).astype(float)
    if is_whole[1:-1].any():
        usual = float(inner[is_whole[1:-1]].mean())
    slots[[0, -1]] = np.maximum(counts[[0, -1]], usual)
    places = np.arange(len(times_s), dtype=float) - np.repeat(firsts, counts)
    places[: counts[0]] += slots[0] - counts[0]
    return times_s + tick_s * places / np.repeat(slots, counts)
