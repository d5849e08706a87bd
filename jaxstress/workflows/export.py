"""A model as a program that runs without jaxstress."""

import hashlib
import re
from pathlib import Path

from jaxstress.errors import InputError
from jaxstress.pipeline.export import describe_step, export_step
from jaxstress.pipeline.loading import as_model
from jaxstress.pipeline.model import Model
from jaxstress.storage.guard import at_home, check_files, output
from jaxstress.storage.text_files import write_json

# Endings that promise the format of another runtime.
_FOREIGN = re.compile(r"\.(onnx|ort|pb|tflite|h5|keras|pt[2eh]?|ml\w+|safetensors|gguf|wasm|c|so)")


def export(model: Model | str | Path, out: str | Path) -> Path:
    """Write the pipeline's step, with its weights, as a serialised `jax.export`.

    What it takes and gives goes beside it, in the JSON file whose path is returned.
    """
    model, out = as_model(model), at_home(out)
    if _FOREIGN.fullmatch(out.suffix.lower()):
        raise InputError(f"An export is a JAX program, and no {out.suffix} file. Name it NAME.jax.")
    beside = out.parent / f"{out.name}.json"
    check_files(out, beside)
    step = export_step(model)
    program = step.serialize()
    with output(out) as file:
        file.write(program)
    write_json(describe_step(model, step) | {"sha256": hashlib.sha256(program).hexdigest()}, beside)
    return beside
