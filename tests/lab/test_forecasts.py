"""The forecasting benchmark, on a signal whose best forecast is known."""

import numpy as np
import pytest

from benchmarks.harness import random_table
from jaxstress import InputError, caches
from jaxstress.features.schema import Feature, Sensor
from jaxstress.features.table import FeatureTable
from jaxstress.lab import forecasts
from jaxstress.lab.measurements import Plan
from jaxstress.lab.tables import _compare_forecasts
from jaxstress.training.devices import Devices


def make_benchmark(people=6, slices=800):
    """White noise of variance 1 on a level of each person's own, whose variance is 1 too."""
    table, random = random_table(1, people, slices), np.random.default_rng(1)
    values = random.normal(size=(len(table), 1)) + np.resize([1, -1], people)[table.subject, None]
    sensors = (Sensor("skin", "temp", (Feature("mean_6s", "", 6),)),)
    arrays = (values.astype("f"), table.present, table.reasons)
    return forecasts.Benchmark.of(FeatureTable(table.recordings, sensors, *arrays))


def test_a_long_memory_and_the_slow_ridge_reach_the_skill_that_is_there(monkeypatch):
    monkeypatch.setattr(forecasts, "FOLDS", 3)
    monkeypatch.setattr(forecasts, "RIDGE_PENALTY", 1.0)
    benchmark, plan = make_benchmark(), Plan((), seeds=1, steps=100)
    rows = {name: forecasts.forecast_with_ridge(name, benchmark) for name in forecasts.HALF_LIVES}
    for name, variant in {"none": caches.NoMemory(8, 2), "scales": caches.TimeScales(8, 2)}.items():
        rows[name] = forecasts.forecast_with(variant, benchmark, plan, Devices())
    rows["mean"] = rows["ridge"]
    table = _compare_forecasts([{"variant": n} | row for n in rows for row in rows[n]])
    found = table.xs(60, level="horizon_s")
    # The present slice alone leaves an error of 1.45, five slices about 1.1, and the level 1.
    assert found.skill["ridge"] == pytest.approx(1 - 1.15 / 1.47, abs=0.04)
    assert [*found.skill[["ridge-slow", "scales"]]] == pytest.approx([1 - 1 / 1.47] * 2, abs=0.04)
    assert found.skill["none"] == 0 and found.p["scales"] == pytest.approx(2 / 2**6)


@pytest.mark.parametrize("sizes", [(1, 800), (6, 50)])
def test_too_little_to_forecast_is_refused(sizes):
    with pytest.raises(InputError, match="two or more people"):
        make_benchmark(*sizes)
