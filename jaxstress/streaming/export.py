"""A model's streaming step as a `jax.export`, which needs neither jaxstress nor Flax to run.

The JSON file beside it lists the `columns`, `sensors`, `classes`, the shapes of the `state`, and
the `jax_version` that wrote it. For the stress index, its `output` is `index`, and the step gives
one number from 0 to 100.

Inputs:
    values: A float32 for each column, with NaN where it is missing. These are the features that
        `jaxstress features` writes with the model's `--features`, `--window` and `--look-back`.
    present: A bool for each sensor, which says whether it is usable. With none, the probabilities
        are NaN.
    baseline: Only for a calibrated model: the float32 numbers of `measure_baseline`.
"""

from dataclasses import asdict
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxstress.features.schema import SLICE_S
from jaxstress.features.transform import Baseline, to_model_inputs
from jaxstress.inference.model import Model
from jaxstress.nn import stepping

FORMAT = 1
PLATFORMS = ("cpu", "cuda", "tpu")


def exported_step(model: Model) -> jax.export.Exported:
    """`probabilities, *state = step(values, present, [baseline,] *state)`, for one slice.

    A model of the stress index gives that one number in place of probabilities.
    A state of zeros starts a recording, so that no first state has to travel with the program.
    """
    network, variables = model.network, model.variables
    trained = np.array([sensor.name in model.kinds for sensor in model.sensors])

    empty = partial(stepping.init_cache, network, variables)
    leaves, structure = jax.tree.flatten(jax.eval_shape(empty))

    def step(
        values: Float[Array, " column"], present: Bool[Array, " sensor"], *rest: Array
    ) -> tuple[Array, ...]:
        baseline = Baseline.from_flat(rest[0], len(values)) if model.calibration else None
        started, *state = rest[baseline is not None :]
        cache = jax.tree.unflatten(structure, state)
        cache = jax.tree.map(lambda old, new: jnp.where(started, old, new), cache, empty())
        present &= trained
        inputs = to_model_inputs(values, model.sensors, baseline)
        cache, output = stepping.step(network, variables, cache, inputs, present)
        chances = jnp.where(present.any(), model.objective.estimate(output.logits), jnp.nan)
        return chances, jnp.array(True), *jax.tree.leaves(cache)

    row = np.zeros(len(model.columns), np.float32)
    rest = [np.zeros(model.calibration.size(len(row)), np.float32)] if model.calibration else []
    inputs: list[Any] = [row, trained, *rest, np.False_]
    shapes = (jax.ShapeDtypeStruct(each.shape, each.dtype) for each in (*inputs, *leaves))
    return jax.export.export(jax.jit(step), platforms=PLATFORMS)(*shapes)


def description(model: Model, step: jax.export.Exported) -> dict[str, Any]:
    """What a caller must know beside the program, in JSON's types."""
    inputs = ["values", "present", *(["baseline"] if model.settings.calibration else [])]
    state = step.in_avals[len(inputs) :]
    output = model.objective.estimates_are
    return {
        "format": FORMAT,
        "jax_version": jax.__version__,
        "usage": f"{output}, *state = step({', '.join(inputs)}, *state); start with zeros",
        "inputs": inputs,
        "output": output,
        "state": [{"shape": each.shape, "dtype": each.dtype.name} for each in state],
        "classes": model.classes,
        "sensors": [sensor.name for sensor in model.sensors],
        "columns": model.columns,
        "features": [asdict(each) for sensor in model.sensors for each in sensor.features],
        "slice_s": SLICE_S,
        "look_back_s": model.settings.look_back,
        "calibration_s": model.settings.calibration,
        "calibration_method": model.settings.calibration_method,
    }
