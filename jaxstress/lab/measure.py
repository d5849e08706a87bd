"""All that the lab measures of one variant on the generated tasks, as rows by table."""

import time
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from jaxstress.caches.protocol import Variant
from jaxstress.lab.entrants import at_equal_state
from jaxstress.lab.scores import Plan, Score, network_of, task_scores
from jaxstress.lab.tasks import TASKS
from jaxstress.live.stepper import NetworkStepper
from jaxstress.nn.cost import cost_of, random_variables
from jaxstress.progress import track
from jaxstress.training.devices import Devices

BURSTS, BURST_S = 10, 0.02


def on_tasks(
    variant: Variant, plan: Plan, contexts: Sequence[int], devices: Devices
) -> dict[str, list[dict[str, Any]]]:
    """A variant's rows for each table. The first row of `costs` is for its own context."""

    def scores_of(each: Variant, title: str) -> list[Score]:
        return list(track(task_scores(each, plan, devices), title, len(TASKS) * plan.seeds))

    equal, scores = at_equal_state(variant), scores_of(variant, "Tasks")
    equal_scores = scores if equal == variant else scores_of(equal, "At an equal state")
    sizes = {
        "context": equal.context,
        "heads": equal.heads,
        "state_bytes": cost_of(network_of(equal)).state_bytes,
    }
    timed = dict.fromkeys([variant, *(replace(variant, context=each) for each in contexts)])
    return {
        "scores": [{"task": s.task, "seed": s.seed, "accuracy": s.accuracy} for s in scores],
        "equal": [
            {"task": s.task, "seed": s.seed, "accuracy": s.accuracy} | sizes for s in equal_scores
        ],
        "lags": [
            {"task": s.task, "seed": s.seed, "lag": lag, "accuracy": accuracy}
            for s in scores
            for lag, accuracy in s.by_lag.items()
        ],
        "costs": [*track(map(costs_of, timed), "Costs", len(timed))],
    }


def costs_of(variant: Variant) -> dict[str, Any]:
    """A row of costs. The time is the fastest burst's median, so a busy moment does not count."""
    network = network_of(variant)
    stepper = NetworkStepper(network, random_variables(network))
    values = np.random.default_rng(0).standard_normal(sum(network.widths), np.float32)
    present = np.ones(len(network.widths), bool)

    def burst_s() -> float:
        ends = [time.perf_counter()]
        while ends[-1] < ends[0] + BURST_S:
            stepper.step(values, present)
            ends.append(time.perf_counter())
        return float(np.median(np.diff(ends)))

    step_us = round(1e6 * min(burst_s() for _ in range(BURSTS)), 1)
    return {"context": variant.context, **cost_of(network)._asdict(), "step_us": step_us}
