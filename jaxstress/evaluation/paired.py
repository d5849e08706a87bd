"""Whether one method beats another on the same subjects."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Float

from jaxstress.evaluation.metrics import METRICS, Summary, bootstrap_interval

Scores = Float[np.ndarray, " subject"]

SIGNIFICANT = 0.05
# With fewer, even a gain for everyone has a two-sided p above that.
ENOUGH_SUBJECTS = 6
# Up to here SciPy also counts every choice of signs, but with ties it takes over a second.
COUNTED_SUBJECTS = 13


@dataclass(frozen=True)
class Paired:
    """A paired test. `difference` is the mean gain, and `low` to `high` its 95% interval.

    `effect_size` is the rank-biserial correlation: 1 if everyone who changes gains, -1 if they all
    lose. `p` is from Wilcoxon's two-sided signed-rank test.
    """

    difference: float
    low: float
    high: float
    effect_size: float
    p: float


def paired_test(scores: Scores, reference: Scores) -> Paired:
    """The mean gain over a reference, with `low`, `high`, `effect_size` and Wilcoxon's `p`.

    Args:
        scores: `[subject]`.
        reference: `[subject]`, in the same order. Ties count towards the mean, but have no rank.

    Example:
        >>> paired_test(np.arange(1.0, 7.0), np.zeros(6)).p
        0.03125
    """
    from scipy import stats

    # Rounding error must not split a tie, or turn no change into a gain.
    gains = np.round(np.subtract(scores, reference), 12)
    changes = gains[gains != 0]
    effect_size, p = 0.0, 1.0
    if len(changes):
        ranks = stats.rankdata(np.abs(changes))
        effect_size = float(np.average(np.sign(changes), weights=ranks))
        few = len(changes) <= COUNTED_SUBJECTS
        p = _count_exact_p(ranks, changes) if few else float(stats.wilcoxon(changes).pvalue)
    return Paired(float(gains.mean()), *bootstrap_interval(gains), effect_size, p)


def _count_exact_p(ranks: Scores, changes: Scores) -> float:
    """Wilcoxon's two-sided p, by trying every choice of signs."""
    signs = 1 - 2 * (np.arange(2 ** len(ranks))[:, None] >> np.arange(len(ranks)) & 1)
    return float(np.mean(abs(signs @ ranks) >= abs(np.sign(changes) @ ranks)))


def gain_over(model: Summary, control: Summary, metric: str) -> Paired | None:
    """The paired test of a metric on the subjects whom both have scored. None without any."""
    shared = [name for name in model.by_subject if name in control.by_subject]
    scores = ([each.by_subject[name] for name in shared] for each in (model, control))
    return paired_test(*(METRICS[metric].sign * np.array(s) for s in scores)) if shared else None


def correct_over_controls(
    gains: Mapping[str, Mapping[str, Paired]],
) -> dict[str, dict[str, Paired]]:
    """Tests by control and metric, with each metric's p values corrected by Holm's method."""
    corrected = {control: dict(tests) for control, tests in gains.items() if tests}
    for metric in {metric for tests in corrected.values() for metric in tests}:
        family = [tests for tests in corrected.values() if metric in tests]
        for tests, p in zip(family, holm([each[metric].p for each in family]), strict=True):
            tests[metric] = replace(tests[metric], p=float(p))
    return corrected


def verdict(gains: Mapping[str, Paired], subjects: int, controls: int = 1) -> str:
    """The model against one of so many `controls`, in words, by tests that are corrected for them.

    The first metric decides, and the others follow.
    """
    # A gain for everyone has a p of 2 / 2 ** subjects.
    needed = math.ceil(math.log2(2 * controls / SIGNIFICANT))
    (metric, gain), *others = gains.items()
    name, size = METRICS[metric].noun, abs(METRICS[metric].points * gain.difference)
    ahead, points = gain.difference > 0, f"{size:.1f} points"
    lead = f"is {points} {'ahead' if ahead else 'behind'} in {name}"
    if points == "0.0 points":
        words = f"ties with this control in {name}"
    elif subjects < needed:
        words = f"{lead}, but a paired test needs {needed} subjects"
    elif gain.p < SIGNIFICANT and gain.effect_size * gain.difference > 0:
        words = f"{'beats' if ahead else 'loses to'} this control by {points} in {name}"
    else:
        words = f"{lead}, but not consistently over subjects"

    def quote_p(test: Paired) -> str:
        corrected = "corrected " if controls > 1 else ""
        return f" ({corrected}p = {test.p:.3g})" if subjects >= ENOUGH_SUBJECTS else ""

    return f"The model {words}{quote_p(gain)}." + "".join(
        f" {METRICS[other].title} differs by "
        f"{METRICS[other].points * test.difference:+z.1f} points{quote_p(test)}."
        for other, test in others
    )


def holm(p_values: Sequence[float]) -> Float[np.ndarray, " test"]:
    """Holm's step-down correction for making all these tests."""
    order = np.argsort(p_values)
    scaled = np.array(p_values)[order] * np.arange(len(order), 0, -1)
    return np.minimum(np.maximum.accumulate(scaled), 1)[np.argsort(order)]
