"""Breaths and their features, from any wave that rises and falls with breathing.

A peak or trough counts once the wave has turned back from it by a share of its recent spread.
That needs no high-pass filter, which would shift the turns and so distort their durations.

That share is 0.7 of the typical SD of the last five slices. A breath runs from one peak to the
next, and lasts under 20 s. The `breath` event is the peak, at the end of inhalation.

Measures:
    breath_rate: 60 s over the mean length of a breath.
    inhale_mean, exhale_mean: The mean time from trough to peak, and from peak to trough.
    inhale_sd, exhale_sd: Their SDs. Missing with fewer than two breaths.
    inhale_exhale_ratio: The ratio of the two means.
    breath_duration_sum: The total length of the breaths that ended in the look-back.
    breath_depth: The mean rise from trough to peak, which stands for the inspired volume.
    stretch: The range of the wave in Powell's band, 0.1 to 0.35 Hz (Butterworth, order 3).
"""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxstress.dsp import filters, masked, peaks
from jaxstress.dsp.masked import Masked, Values, all_valid_if
from jaxstress.features.gaps import FEW_GAPS, Gaps, Need, extrapolate
from jaxstress.features.kind import Measure, Over, Recent, Valid, remember, within

# In standard deviations: a quarter of a sinusoid's swing.
TURN = 0.7
SPREAD_SLICES = 5
LONGEST_S = 20.0
# To see one breath takes the rise to its first peak and the fall from its last.
SPAN_BREATHS = 1.6
# The band's filter rings for about a breath after a gap.
SETTLED_BAND = Need(4.0, 0.7)


def measures(prefix: str, unit: str, log_scale: float) -> tuple[Measure, ...]:
    """The measures of breathing, for a wave of that `unit` and `log_scale`."""
    return (
        Measure(f"{prefix}breath_rate", "1/min", (30, 60)),
        Measure(f"{prefix}inhale_mean", "s", (60,)),
        Measure(f"{prefix}exhale_mean", "s", (60,)),
        Measure(f"{prefix}inhale_sd", "s", (60,), 0.1, needs=FEW_GAPS),
        Measure(f"{prefix}exhale_sd", "s", (60,), 0.1, needs=FEW_GAPS),
        Measure(f"{prefix}inhale_exhale_ratio", "1", (60,), 0.5),
        Measure(f"{prefix}breath_duration_sum", "s", (60,), over=Over.MINUTE),
        Measure(f"{prefix}breath_depth", unit, (60,), log_scale),
        Measure(f"{prefix}stretch", unit, (6, 60), log_scale, needs=SETTLED_BAND),
    )


class Turns(NamedTuple):
    """The extreme since the last turn, and the turns before it. Times are ages."""

    rising: Bool[Array, ""]
    extreme: Float[Array, ""]
    extreme_age_s: Float[Array, ""]
    trough: Float[Array, ""]
    trough_age_s: Float[Array, ""]
    peak_age_s: Float[Array, ""]


class Cycles(NamedTuple):
    """By sample: the breath confirmed there, from one peak to the next, if it is `whole`."""

    exhale_s: Float[Array, "*sample"]
    inhale_s: Float[Array, "*sample"]
    depth: Float[Array, "*sample"]
    whole: Bool[Array, "*sample"]


class Breathing(NamedTuple):
    """One slice: its breaths, and its wave in Powell's band."""

    cycles: Cycles
    band: Masked


class State(NamedTuple):
    filters: Any
    spreads: Masked
    turns: Turns


@dataclass(frozen=True)
class Detector:
    """Follows a wave at `rate_hz` up to `high_hz`, and ignores swings below `min_depth`."""

    rate_hz: float
    high_hz: float
    min_depth: float = 0.0

    @cached_property
    def _filters(self) -> tuple[filters.Filter, ...]:
        return (
            filters.butterworth(3, self.rate_hz, high_hz=self.high_hz),
            filters.butterworth(3, self.rate_hz, low_hz=0.1, high_hz=0.35),
        )

    def init(self) -> State:
        zero = jnp.zeros((), jnp.float32)
        spreads = masked.nothing(SPREAD_SLICES)
        return State(tuple(each.init() for each in self._filters), spreads, _no_turns(zero))

    def step(self, state: State, wave: Values, valid: Valid) -> tuple[State, Breathing, Masked]:
        """Take one slice. Also return the times of the peaks confirmed in it, from its start."""
        low_pass, band_pass = self._filters
        low_state, smooth = low_pass.step(state.filters[0], wave, valid)
        band_state, band = band_pass.step(state.filters[1], wave, valid)
        spreads = remember(state.spreads, Masked(masked.deviation(smooth, valid), valid.any()))
        turn = jnp.maximum(TURN * peaks.typical(*spreads), self.min_depth)
        follow = partial(_follow, turn, 1 / self.rate_hz)
        turns, followed = lax.scan(follow, state.turns, Masked(smooth, valid))
        cycles, (age_s, found) = followed
        now_s = jnp.arange(len(wave), dtype=jnp.float32) / self.rate_hz
        # That of a third-order Butterworth low-pass, well below its cut-off.
        delay_s = 1 / (np.pi * self.high_hz)
        peaks_s = Masked(now_s - age_s - delay_s, found)
        state = State((low_state, band_state), spreads, turns)
        return state, Breathing(cycles, Masked(band, valid)), peaks_s


def measure(
    prefix: str, history: Breathing, recent: Recent, gaps: Gaps, margin_s: float = 0.0
) -> dict[str, Masked]:
    """Measure the breaths. After a gap in the signal, the wave takes `margin_s` to resume."""
    whole, valid = within(history.cycles.whole, recent), within(history.band.valid, recent)
    series = jnp.stack([part.ravel() for part in history.cycles[:3]])
    exhale_s, inhale_s, depth = masked.mean(series, whole)
    exhale_sd, inhale_sd = masked.deviation(series[:2], whole)
    band = history.band.value.ravel()
    of_one = {
        "breath_rate": masked.ratio(jnp.float32(60), inhale_s + exhale_s),
        "inhale_mean": inhale_s,
        "exhale_mean": exhale_s,
        "inhale_exhale_ratio": masked.ratio(inhale_s, exhale_s),
        "breath_depth": depth,
    }
    duration = Masked(whole.sum() * (inhale_s + exhale_s), whole.any())
    seen = gaps.share_of_time(SPAN_BREATHS * (inhale_s + exhale_s) + margin_s, recent)
    values = {
        **all_valid_if(whole.any(), of_one),
        **all_valid_if(whole.sum() > 1, {"inhale_sd": inhale_sd, "exhale_sd": exhale_sd}),
        "breath_duration_sum": extrapolate(duration, seen),
        "stretch": Masked(masked.maximum(band, valid) - masked.minimum(band, valid), valid.any()),
    }
    return {prefix + name: value for name, value in values.items()}


def _no_turns(zero: Array) -> Turns:
    """The first turns: any sample undercuts their extreme, and their peak is too old to count."""
    return Turns(zero > 0, zero + np.finfo(np.float32).max, zero, zero, zero, zero + LONGEST_S)


def _follow(
    turn: Array, step_s: float, turns: Turns, sample: Masked
) -> tuple[Turns, tuple[Cycles, Masked]]:
    age_s, trough_age_s, peak_age_s = (
        age_s + step_s for age_s in (turns.extreme_age_s, turns.trough_age_s, turns.peak_age_s)
    )
    retreat = jnp.where(turns.rising, turns.extreme - sample.value, sample.value - turns.extreme)
    turned = sample.valid & (retreat > turn)
    at_peak, at_trough = turned & turns.rising, turned & ~turns.rising
    moved = turned | (retreat < 0)
    following = Turns(
        rising=turns.rising ^ turned,
        extreme=jnp.where(moved, sample.value, turns.extreme),
        extreme_age_s=jnp.where(moved, 0.0, age_s),
        trough=jnp.where(at_trough, turns.extreme, turns.trough),
        trough_age_s=jnp.where(at_trough, age_s, trough_age_s),
        peak_age_s=jnp.where(at_peak, age_s, peak_age_s),
    )
    cycle = Cycles(
        exhale_s=peak_age_s - trough_age_s,
        inhale_s=trough_age_s - age_s,
        depth=jnp.where(at_peak, turns.extreme - turns.trough, 0.0),
        whole=at_peak & (peak_age_s < LONGEST_S),
    )
    pairs = zip(following, _no_turns(jnp.zeros_like(age_s)), strict=True)
    turns = Turns(*(jnp.where(sample.valid, *pair) for pair in pairs))
    return turns, (cycle, Masked(age_s, at_peak))
