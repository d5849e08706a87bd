"""A seeded cohort of raw signals, for trying the whole pipeline without a download."""

from collections.abc import Sequence
from functools import partial
from itertools import permutations

import numpy as np
from numpy.random import Generator

from jaxstress.data.datasets.wesad import TASKS
from jaxstress.data.questionnaire import RATINGS, Questionnaire, list_reports
from jaxstress.data.recording import Recording, Stretch, Study
from jaxstress.data.sensors import Values
from jaxstress.data.simulated_body import record_chest, record_wrist, simulate_body
from jaxstress.errors import InputError

MAX_SUBJECTS = 1000
MAX_MINUTES = 24 * 60
MAX_CHEST_MINUTES = 240

# Shares of a session: rest, then each condition after an unlabelled pause.
_OPENING_REST_SHARE = 0.20
_PAUSE_SHARE = 0.06
_SHARE_OF_CONDITION = {"stress": 0.27, "baseline": 0.18, "amusement": 0.17}
_WEAK_RESPONDER_EVERY = 4
_STRAIN_OF_LABEL = {"stress": 1.0, "amusement": -0.15}
# Stress, relaxation, valence and arousal, from 0 to 10.
_AT_REST = np.array([2.0, 7.5, 6.5, 3.0])
_UNDER_STRAIN = np.array([5.5, -5.0, -2.5, 4.0])


def simulate(
    subjects: int = 8, minutes: float = 24, seed: int = 0, *, chest: bool = False
) -> Study:
    """Simulated people wearing an E4 through baseline, stress and amusement, with WESAD's tasks.

    People differ in their resting levels, in how strongly and how late they respond, and in the
    order of their conditions. A person depends on the seed and their number, not on `subjects`.
    `chest` adds WESAD's six chest sensors at 700 Hz, and leaves the wrist signals as they are.
    Everyone rates their stress, relaxation, valence and arousal after each stretch.

    Its parameters are not fitted to people, so a score on it says nothing about them.

    - Each session opens with rest. Stress, amusement and a second rest follow, each after an
      unlabelled pause.
    - Arousal follows the condition after a delay of 5 to 20 s, builds gradually, and also drifts by
      itself. It raises heart rate, skin conductance and the rate of skin responses, and lowers
      heart-rate variability, pulse height and skin temperature. Amusement arouses a quarter as much
      as stress.
    - Every fourth person is a weak responder, and stronger responders tend to report more stress.
    - Bouts of movement show in the accelerometer, and disturb the pulse wave and EDA.
    - With `chest`, a session may last 240 minutes. The ECG has P, QRS and T waves whose height
      follows the breath. Stress quickens and deepens breathing, and raises muscle activity.
    """
    longest = MAX_CHEST_MINUTES if chest else MAX_MINUTES
    if not (1 <= subjects <= MAX_SUBJECTS and 1 <= minutes <= longest and seed >= 0):
        raise InputError(
            f"Cannot simulate {subjects} subjects for {minutes} minutes with seed {seed}. Give 1 "
            f"to {MAX_SUBJECTS} subjects, 1 to {longest} minutes and a seed of 0 or more."
        )
    duration_s = float(round(60 * minutes))
    loaders = [partial(_simulate_subject, n, duration_s, seed, chest) for n in range(subjects)]
    questionnaire = partial(_simulate_questionnaire, subjects, duration_s, seed)
    study = Study("simulated cohort", loaders, TASKS, simulated=True, questionnaire=questionnaire)
    study.register.source = f"the simulated cohort of seed {seed}"
    return study


def _simulate_subject(index: int, duration_s: float, seed: int, chest: bool) -> Recording:
    body_rng, wrist_rng, chest_rng, _ = _spawn_rngs(index, seed)
    reactivity = _draw_reactivity(body_rng, index)
    stretches = _plan_stretches(index, duration_s)
    body = simulate_body(body_rng, stretches, duration_s, reactivity)
    signals = record_wrist(wrist_rng, body)
    if chest:
        signals |= record_chest(chest_rng, body)
    return Recording(_name_subject(index), _name_subject(index), signals, stretches)


def _simulate_questionnaire(subjects: int, duration_s: float, seed: int) -> Questionnaire:
    reports, ratings = [], []
    for index in range(subjects):
        body_rng, *_, answer_rng = _spawn_rngs(index, seed)
        labels = [stretch.label for stretch in _plan_stretches(index, duration_s)]
        reports += list_reports(_name_subject(index), labels, labels)
        ratings.append(_simulate_answers(answer_rng, labels, _draw_reactivity(body_rng, index)))
    answers = dict(zip(RATINGS, np.concatenate(ratings).T, strict=True))
    return Questionnaire("simulated cohort", tuple(reports), answers, RATINGS).choose()


def _name_subject(index: int) -> str:
    return f"sim{index + 1}"


def _spawn_rngs(index: int, seed: int) -> list[Generator]:
    """A generator for the body, each device and the answers: adding one changes no other."""
    return np.random.default_rng([seed, index]).spawn(4)


def _draw_reactivity(body_rng: Generator, index: int) -> float:
    is_weak = (index + 1) % _WEAK_RESPONDER_EVERY == 0
    return body_rng.uniform(0.3, 0.5) if is_weak else body_rng.uniform(0.8, 1.3)


def _plan_stretches(index: int, duration_s: float) -> list[Stretch]:
    """A person's stretches. People take the orders in turn, so the clock gives no label away."""
    orders = list(permutations(_SHARE_OF_CONDITION))
    stretches = [Stretch(0.0, float(round(_OPENING_REST_SHARE * duration_s)), "baseline")]
    elapsed = _OPENING_REST_SHARE
    for label in orders[index % len(orders)]:
        start = elapsed + _PAUSE_SHARE
        elapsed = start + _SHARE_OF_CONDITION[label]
        start_s, end_s = (float(round(share * duration_s)) for share in (start, elapsed))
        stretches.append(Stretch(start_s, end_s, label))
    return stretches


def _simulate_answers(rng: Generator, labels: Sequence[str], reactivity: float) -> Values:
    """Ratings of each stretch, fitted to no dataset. Stronger responders tend to report more."""
    demand = np.array([_STRAIN_OF_LABEL.get(label, 0.0) for label in labels])
    temperament = rng.normal(0, 0.08)
    strain = (0.3 + 0.7 * reactivity) * demand + temperament + rng.normal(0, 0.08, len(labels))
    ratings = rng.normal(_AT_REST + np.outer(strain, _UNDER_STRAIN), 0.8)
    return np.clip(ratings.round(), 0, 10)
