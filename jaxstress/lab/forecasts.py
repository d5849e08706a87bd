"""A benchmark of memory on real recordings, which needs no labels: forecasting the body's signals.

The targets are each sensor's main measures, 6 s, 1 min and 5 min ahead: the heart rate, the level
and the phasic SD of conductance, movement, temperature, the rate of breathing, and one measure each
of EMG, EEG and fNIRS. The inputs are all features, which look back only 6 s.

People are dealt into five folds. A variant trains in BCSA on the other folds, with its cache
carried from one sequence of 32 slices to the next, and then streams each of its own people's
recordings whole. A person's error is the mean squared error of the targets' z-scores, over slices
and seeds. Their skill is 1 minus that error over the error of `none`.

Two controls are ridge regressions on the same folds. `ridge` sees the last five slices, and
`ridge-slow` also means with half-lives of 1, 5 and 30 minutes.
"""

import re
from collections.abc import Iterator, Sequence
from itertools import product
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
from jaxtyping import Array, Bool, Float, UInt32

from jaxstress.caches.protocol import Variant
from jaxstress.errors import InputError
from jaxstress.features.schema import SLICE_S
from jaxstress.features.table import FeatureTable
from jaxstress.lab.measurements import BATCH, LEARNING_RATE, Plan, Row
from jaxstress.nn.bcsa.module import BCSA
from jaxstress.nn.network import Output
from jaxstress.progress import track
from jaxstress.training.batches import Data, Listed
from jaxstress.training.devices import Devices
from jaxstress.training.fitting import Fold, fit, initialise
from jaxstress.training.pretexts import HORIZONS_S, Pretext, standardise
from jaxstress.training.replay import replay

FOLDS = 5
# By kind and measure.
TARGETS = re.compile(
    r"(\w+\.heart_rate|eda\.(mean|phasic_sd)|acc\.movement|(temp|fnirs)\.mean|resp\.breath_rate"
    r"|emg\.rms|eeg\.beta_alpha_ratio)_\d+s"
)
RIDGE_SLICES, RIDGE_PENALTY = 5, 1000.0
HALF_LIVES = {"ridge": (), "ridge-slow": (10, 50, 300)}  # in slices
# A fold's copies of the features and of what is forecast, and its embeddings, as floats a column.
FOLD_COPIES = 8

Mask = Bool[Any, " slice"]
Errors = Float[Any, "_slice target"]


class Benchmark(NamedTuple):
    """A study's table, its unlabelled `data`, the `columns` to forecast, and folds' `tests`."""

    table: FeatureTable
    data: Data
    columns: tuple[int, ...]
    tests: list[Mask]

    @classmethod
    def of(cls, table: FeatureTable) -> "Benchmark":
        names = [f"{kind}.{each.name}" for _, kind, own in table.sensors for each in own]
        columns = tuple(place for place, name in enumerate(names) if TARGETS.fullmatch(name))
        arrays = (table.model_values(), table.present, np.full(len(table), -1), table.recording)
        data = Data(*jax.device_get(jax.tree.map(jnp.asarray, arrays)))
        ahead = round(max(HORIZONS_S) / SLICE_S)
        known = np.isfinite(data.inputs[:, columns]).any(1)
        both = known[ahead:] & known[:-ahead] & (data.segment[ahead:] == data.segment[:-ahead])
        if len(people := np.unique(table.subject[ahead:][both])) < 2:
            raise InputError(
                "Forecasting needs two or more people, each with a recording of over five minutes."
            )
        folds = [people[first::FOLDS] for first in range(min(FOLDS, len(people)))]
        return cls(table, data, columns, [np.isin(table.subject, each) for each in folds])

    def build_network(self, variant: Variant) -> BCSA:
        return BCSA(classes=1, widths=self.table.widths, variant=variant)

    def tabulate(self, test: Mask, errors: Errors) -> list[Row]:
        """Each tested person's mean error at each horizon, from the errors of their slices."""
        subject = np.array(self.table.subjects)[self.table.subject[test]]
        people = pd.DataFrame(errors[: len(subject)]).groupby(subject, sort=False)
        sums, counts = (
            each.T.groupby(np.repeat(HORIZONS_S, len(self.columns))).sum()
            for each in (people.sum(), people.count())
        )
        means = (sums / counts).rename_axis(index="horizon_s", columns="subject").stack()
        return means.rename("error").reset_index().to_dict("records")


def forecast_with(
    variant: Variant, benchmark: Benchmark, plan: Plan, devices: Devices
) -> list[Row]:
    """A variant's error for each seed, person and horizon."""
    static = (benchmark.build_network(variant), benchmark.columns, plan.steps)
    shared, size = devices.share(benchmark.data), 4 * FOLD_COPIES * benchmark.data.inputs.size

    def run_folds() -> Iterator[list[Row]]:
        for group in devices.groups(product(range(plan.seeds), benchmark.tests), size):
            keys = [np.random.SeedSequence(seed).generate_state(2) for seed, _ in group.members]
            folds = group.split(zip((test for _, test in group.members), keys, strict=True))
            errors = group.fetch(devices.map(_train_and_forecast, static, shared, *folds))
            for (_, test), own in zip(group.members, errors, strict=True):
                yield benchmark.tabulate(test, own)

    folds = track(run_folds(), "Forecasts", plan.seeds * len(benchmark.tests))
    return [row for rows in folds for row in rows]


def _train_and_forecast(
    static: Sequence[Any], data: Data, test: Mask, key: UInt32[Array, " 2"]
) -> Errors:
    """Train on all but the `test` slices, and give the errors of those in order, then padding."""
    (network, columns, steps), fold = static, Fold(~test, jax.random.wrap_key_data(key))
    loss = Pretext.forecast(network, data, fold, columns=np.array(columns))
    optimiser = optax.adam(optax.cosine_decay_schedule(LEARNING_RATE, steps))
    start, sizes = initialise(network, data, fold), {"steps": steps, "batch_size": BATCH}
    fitted = fit(
        network, start, data, fold, optimiser=optimiser, loss=loss, carry_cache=True, **sizes
    )

    sensors, rows = jnp.ones(len(network.widths), bool), Listed.of(test).order
    reading = (network, lambda output: output.embeddings)
    embeddings = replay(reading, data[:2], fitted.variables, test, data.segment, sensors)
    output = Output(jnp.zeros((len(rows), 1)), embeddings=embeddings[: len(rows)])
    errors = loss.square_errors(output, data.present[rows], rows, fitted.loss_params)
    return jnp.where(jnp.isfinite(loss.wanted[rows]), errors, jnp.nan)


def forecast_with_ridge(name: str, benchmark: Benchmark) -> list[Row]:
    """A control's error for each person and horizon."""
    from sklearn.linear_model import Ridge

    data, network, rows = benchmark.data, BCSA(1, benchmark.table.widths), []
    for test in benchmark.tests:
        fold = Fold(~test, jax.random.key(0))
        wanted = Pretext.forecast(network, data, fold, columns=np.array(benchmark.columns)).wanted
        now = pd.DataFrame(np.asarray(standardise(network, data, fold)))
        own = now.groupby(np.asarray(data.segment))
        pasts = [own.shift(lag) for lag in range(1, RIDGE_SLICES)]
        pasts += [own.ewm(halflife=each).mean().droplevel(0) for each in HALF_LIVES[name]]
        # As changes from the present, so that one that is missing is no change.
        inputs = np.nan_to_num(np.hstack([now, *(each - now for each in pasts)], dtype=np.float32))
        errors = np.full((test.sum(), wanted.shape[1]), np.nan)
        for place, target in enumerate(np.asarray(wanted).T):
            if (train := ~test & np.isfinite(target)).any():
                told = Ridge(RIDGE_PENALTY).fit(inputs[train], target[train]).predict(inputs[test])
                errors[:, place] = (told - target[test]) ** 2
        rows += benchmark.tabulate(test, errors)
    return rows
