"""A model as a program that runs without jaxstress."""

import hashlib
from pathlib import Path

from jaxstress.errors import InputError
from jaxstress.inference.loading import as_model
from jaxstress.inference.model import Model
from jaxstress.pipeline.export import describe_step, export_step
from jaxstress.storage.guard import at_home, check_files, output
from jaxstress.storage.text_files import write_json

# Endings that promise the format of another runtime.
_FOREIGN = (".onnx", ".ort", ".pb", ".tflite", ".h5", ".keras", ".pt", ".pt2", ".pte", ".pth")
_FOREIGN += (
    ".mlmodel",
    ".mlpackage",
    ".safetensors",
    ".gguf",
    ".wasm",
    ".c",
    ".so",
    ".pkl",
    ".npz",
)


def export(model: Model | str | Path, out: str | Path) -> Path:
    """Write the pipeline's step, with its weights, as a serialised `jax.export`.

    What it takes and gives goes beside it, in the JSON file whose path is returned.
    """
    model, out = as_model(model), at_home(out)
    if out.suffix.lower() in _FOREIGN:
        raise InputError(f"An export is a JAX program, and no {out.suffix} file. Name it NAME.jax.")
    beside = out.parent / f"{out.name}.json"
    check_files(out, beside)
    step = export_step(model)
    program = step.serialize()
    with output(out) as file:
        file.write(program)
    write_json(describe_step(model, step) | {"sha256": hashlib.sha256(program).hexdigest()}, beside)
    return beside
