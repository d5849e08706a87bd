"""A model's whole pipeline as a `jax.export`, which needs neither jaxstress nor Flax to run.

The program is `decision, state = step(inputs, state)`, for one slice. A state of zeros starts a
stream. The JSON file beside it has the `format` 2, and lists the `inputs` and the arrays of the
`state` with their shapes, the `sensors` with their rates and units, the `classes`, the names of
the `states`, and the `jax_version` that wrote it.

Inputs:
    <sensor>: For each of the `sensors`, 6 s of float32 samples at its rate, as `[sample, channel]`,
        with NaN for what is missing.
    values: Only for a model whose features are computed in NumPy, which cannot be exported: a
        float32 for each of the `columns`, as `jaxstress features` writes them with the model's
        `--features` and `--window`. The samples then serve to judge the state.
    baseline: Only for a calibrated model: the float32 numbers of `measure_baseline`, which are read
        at a stream's first slice. If all are NaN, it is measured on the first usable slices.

The decision is a dict of `p`, `state`, `alarm`, `reasons` and `sensors`, as in `pipeline.Decision`.
"""

from dataclasses import asdict
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array

from jaxstress.data.sensors import SENSOR_TYPES
from jaxstress.features.kinds import KINDS
from jaxstress.features.schema import SLICE_S
from jaxstress.features.states import STATES
from jaxstress.pipeline.model import Model
from jaxstress.pipeline.stages import decide, init, measure

FORMAT = 2
PLATFORMS = ("cpu", "cuda", "tpu")


def export_step(model: Model) -> jax.export.Exported:
    """Trace one step, with the weights inside. It makes its own first state from one of zeros."""
    leaves, structure = jax.tree.flatten(jax.eval_shape(init, model))

    def step(inputs: dict[str, Array], stored: list[Array]) -> tuple[dict[str, Array], list[Array]]:
        state = jax.tree.unflatten(structure, stored)
        first = init(model, baseline=inputs.get("baseline"))
        state = optax.tree.where(state.slices > 0, state, first)
        state, found = measure(model, state, {name: inputs[name] for name in model.kinds})
        if not model.feature_set.is_streamed:
            found = found._replace(values=inputs["values"])
        state, decision = decide(model, state, found)
        return decision._asdict(), jax.tree.leaves(state)

    inputs = {n: jax.ShapeDtypeStruct(s, jnp.float32) for n, s in _shape_inputs(model).items()}
    state = [jax.ShapeDtypeStruct(each.shape, each.dtype) for each in leaves]
    return jax.export.export(jax.jit(step), platforms=PLATFORMS)(inputs, state)


def describe_step(model: Model, step: jax.export.Exported) -> dict[str, Any]:
    """Say what a caller must know beside the program, in JSON's types."""
    inputs = _shape_inputs(model)
    return {
        "format": FORMAT,
        "jax_version": jax.__version__,
        "usage": "decision, state = step(inputs, state); start with a state of zeros",
        "inputs": inputs,
        "state": [{"shape": s.shape, "dtype": s.dtype.name} for s in step.in_avals[len(inputs) :]],
        "output": model.objective.estimates_are,
        "classes": model.classes,
        "states": STATES,
        "sensors": [
            {"name": name, "rate_hz": KINDS[kind].rate_hz, "unit": SENSOR_TYPES[kind].unit}
            for name, kind, _ in model.sensors
        ],
        "columns": model.columns,
        "features": [asdict(each) for sensor in model.sensors for each in sensor.features],
        "slice_s": SLICE_S,
        "calibration_s": model.settings.calibration,
    }


def _shape_inputs(model: Model) -> dict[str, tuple[int, ...]]:
    """The shape of each input, by its name."""
    shapes: dict[str, tuple[int, ...]] = {n: KINDS[k].slice_shape for n, k in model.kinds.items()}
    if not model.feature_set.is_streamed:
        shapes["values"] = (len(model.columns),)
    if model.calibration:
        shapes["baseline"] = (model.calibration.size(len(model.columns)),)
    return shapes
