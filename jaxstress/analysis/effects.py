"""The change of each feature and rating from a reference condition, within people."""

import math
from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float
from scipy import special, stats

Values = Float[np.ndarray, " person"]

LEAST_PEOPLE = 3
# A person responded if they changed by more than this share of the median change.
RESPONSE_SHARE = 0.2
# Features are float32. Changes that differ by less than this share of the values are one number.
_ROUNDING = 1e-6
_TAILS = (0.975, 0.025)


class Effect(NamedTuple):
    """A paired t-test and Cohen's d_z, the mean change over the SD of the changes.

    The intervals are at 95%, from the t distribution and from the noncentral one. All but the mean
    is NaN for fewer than `LEAST_PEOPLE`, and where everyone changed by the same amount.
    """

    n: int
    mean_change: float = math.nan
    mean_change_low: float = math.nan
    mean_change_high: float = math.nan
    effect_size: float = math.nan
    effect_size_low: float = math.nan
    effect_size_high: float = math.nan
    p: float = math.nan


_NAMES = ("feature", "condition", "reference")
COLUMNS = (*_NAMES, *Effect._fields, "p_corrected", "responders", "non_responders")


def effect_of(values: Values, reference: Values) -> Effect:
    """The effect between two sets of values of the same people, in the same order."""
    changes, n = values - reference, len(values)
    if not n:
        return Effect(0)
    mean, size = float(changes.mean()), np.abs([values, reference]).max()
    if n < LEAST_PEOPLE or (sd := float(changes.std(ddof=1))) <= _ROUNDING * size:
        return Effect(n, mean)
    t = mean / sd * math.sqrt(n)
    p = float(2 * special.stdtr(n - 1, -abs(t)))
    reach = float(special.stdtrit(n - 1, _TAILS[0])) * sd / math.sqrt(n)
    low, high = special.nctdtrinc(n - 1, _TAILS, abs(t)) / math.sqrt(n)
    # The search for these ends at a bound, or fails, where t is in the tens of thousands.
    low, high = (low, high) if low < abs(mean / sd) < high else (math.nan, math.nan)
    low, high = (low, high) if t >= 0 else (-high, -low)
    return Effect(n, mean, mean - reach, mean + reach, mean / sd, float(low), float(high), p)


def find_responders(changes: Values, must_rise: bool) -> Bool[np.ndarray, " person"]:
    """Who changed enough in the direction of the mean, or upwards if the measure `must_rise`."""
    if not len(changes):
        return np.zeros(0, bool)
    along = changes if must_rise else changes * np.sign(changes.mean())
    return along > RESPONSE_SHARE * max(np.median(along), 0)


def effects_of(
    conditions: pd.DataFrame,
    features: Sequence[str],
    reference: str,
    rising: Collection[tuple[str, str]] = (),
) -> pd.DataFrame:
    """A row per feature and other condition, over the people who have a value in both.

    `p_corrected` is Benjamini and Hochberg's, over all rows that have a `p`. `rising` holds the
    pairs of a feature and a condition in which only a rise is a response.
    """
    by_condition = {
        str(name): own.set_index("subject")[[*features]].astype(float)
        for name, own in conditions.groupby("condition", sort=False)
    }
    before, rows = by_condition.pop(reference), []
    pairs = {name: own.align(before, "inner", axis=0) for name, own in by_condition.items()}
    arrays = {
        name: (own.index, own.to_numpy(), old.to_numpy()) for name, (own, old) in pairs.items()
    }
    for column, feature in enumerate(features):
        for condition, (people, values, base) in arrays.items():
            both = np.isfinite(values[:, column] - base[:, column])
            own, old = values[both, column], base[both, column]
            did = find_responders(own - old, (feature, condition) in rising)
            row: dict[str, Any] = {"feature": feature, "condition": condition}
            row |= {"responders": did.sum(), "non_responders": "; ".join(people[both][~did])}
            rows.append(row | effect_of(own, old)._asdict() | {"reference": reference})
    effects = pd.DataFrame(rows, columns=[*COLUMNS]).astype({"p": float, "p_corrected": float})
    if (tested := effects["p"].notna()).any():
        effects.loc[tested, "p_corrected"] = stats.false_discovery_control(effects["p"][tested])
    return effects
