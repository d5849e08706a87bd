"""Models, recordings and comparisons for the tests of live detection."""

import json
import math
from dataclasses import replace
from functools import cache

import numpy as np
from scipy.interpolate import interp1d

from jaxstress import Decision, Detector, Recording, Signal, simulate, train
from tests.workflows.builders import SMALL, small_study


@cache
def small_model(calibration=0.0):
    """The calibrated one borrows the weights: only agreement with `predict` is tested."""
    if not calibration:
        return train(small_study(), SMALL)
    model = small_model()
    scaler = model.variables["scaler"]["scaler"]
    centred = {"scaler": {"scaler": scaler | {"mean": 0 * scaler["mean"]}}}
    settings = replace(model.settings, calibration=calibration)
    return replace(model, settings=settings, variables=model.variables | centred)


@cache
def _person():
    return next(iter(simulate(subjects=1, minutes=4, seed=5)))


def signal(name, rate_hz=4.0, start_s=0.0, end_s=120.0, gaps=()):
    whole = _person().signals[name]
    times_s = start_s + np.arange(int((end_s - start_s) * rate_hz)) / rate_hz
    values = interp1d(np.arange(len(whole.values)) / whole.rate_hz, whole.values, axis=0)(times_s)
    for gap_s, length_s in gaps:
        values[(times_s >= gap_s) & (times_s < gap_s + length_s)] = np.nan
    return Signal(whole.kind, values, rate_hz, start_s)


def recording(**signals):
    signals = signals or {name: signal(name) for name in ("wrist_eda", "wrist_temp")}
    return Recording("someone", "sitting", signals)


def detector_for(model, recording, **options):
    rates_hz = {name: each.rate_hz for name, each in recording.signals.items()}
    return Detector(model, rates_hz, **options)


def assert_same(decisions, frame):
    assert [each.start_s for each in decisions] == list(frame["start_s"])
    expected = frame[[f"p_{name}" for name in decisions[0].p]].to_numpy()
    np.testing.assert_allclose([list(each.p.values()) for each in decisions], expected, atol=1e-4)
    assert [each.predicted or "" for each in decisions] == list(frame["predicted"].fillna(""))


def decisions_in(lines):
    def refuse(constant):
        raise AssertionError(f"{constant} is not JSON")

    decisions = []
    for line in (json.loads(each, parse_constant=refuse) for each in lines):
        p = {name: math.nan if value is None else value for name, value in line["p"].items()}
        sensors = tuple(line["sensors"])
        decisions.append(Decision(line["start_s"], line["predicted"], p, sensors, line["alarm"]))
    return decisions
