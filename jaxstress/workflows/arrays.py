"""A study as the arrays that the functional API takes."""

from typing import NamedTuple

import jax
import pandas as pd

from jaxstress.data.simulate import simulate
from jaxstress.errors import InputError
from jaxstress.experiment.problem import prepare
from jaxstress.pipeline import featurise
from jaxstress.settings.flat import Settings
from jaxstress.settings.resolve import as_settings, preparation_of
from jaxstress.training.batches import Data


class Arrays(NamedTuple):
    """A study's slices, with its recordings end to end.

    Attributes:
        data: For `training.fit` and `nn.stream`. Targets are indices into `classes`, or -1.
        index: A row per slice, for a `Scheme`.
        classes: The task's, in order.
        widths: How many columns each sensor has, for a `Network`.
        sensors: Their names.
        columns: The name of each column of the inputs, as `<sensor>.<feature>`.
    """

    data: Data
    index: pd.DataFrame
    classes: tuple[str, ...]
    widths: tuple[int, ...]
    sensors: tuple[str, ...]
    columns: tuple[str, ...]


def as_arrays(data: featurise.Data | None = None, settings: Settings | None = None) -> Arrays:
    """A study's features and targets, as `loso` would train on them. Nothing is fitted to them.

    Args:
        data: A study, or the path of one. By default, a simulated cohort.
        settings: Those that choose the sensors, features, task and calibration apply.

    Example:
        >>> study = as_arrays(jaxstress.simulate(2, 12), jaxstress.Settings(sensors="temp"))
        >>> study.data.inputs.shape, study.widths, study.classes
        ((240, 7), (7,), ('non-stress', 'stress'))
    """
    settings = as_settings(settings)
    if settings.regresses or settings.auxiliary or settings.shift != Settings.shift:
        raise InputError("The qsi task, auxiliary and shift differ from fold to fold. Use loso.")
    study = simulate() if data is None else featurise.as_study(data, settings)
    problem = prepare(study, preparation_of(settings))
    table, targets = problem.table, problem.targets
    arrays = jax.device_put((table.model_inputs(), table.present, targets.values, table.recording))
    sensors = tuple(sensor.name for sensor in table.sensors)
    names = (targets.objective.names, table.widths, sensors, tuple(table.columns))
    return Arrays(Data(*arrays), problem.index, *names)
