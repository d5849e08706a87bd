"""The files that releases stored, and the ways to run them that makers and tests share."""

import io
import json
import shlex
import shutil
import subprocess
from contextlib import chdir, redirect_stderr, redirect_stdout
from dataclasses import asdict
from pathlib import Path

import jax
import numpy as np

import jaxstress
from jaxstress import Recording, read_study
from jaxstress.cli.main import main

V1, V2, V3 = (Path(__file__).parent / name for name in ("v1", "v2", "v3"))
INPUTS = ("study.zip", "visitor.zip", "settings.toml", "experiment.toml", "models", "moment")

# The command that wrote each folder of `v1/folders`, less its `--out`.
FOLDERS = {
    "bcsa": "loso study.zip --config settings.toml",
    "logistic": "loso study.zip --model logistic --sensors eda,temp",
    "sweep": "sweep experiment.toml",
    "evaluated": "evaluate models/bcsa study.zip",
    "qsi": "qsi study.zip",
}
# The model of each detector state, and the second of the stream at which it was saved.
STATES = {"bcsa": 100, "calibrated": 20, "kalman": 100, "fusion-net": 100}
EXPORTS = ("bcsa", "calibrated", "index")
OTHER_KINDS_HZ = {"ecg": 100, "eeg": 100, "emg": 200, "fnirs": 4, "ibi": 4, "resp": 10}
PUSH_S = 5
DAY_HZ, DAY_S = {"wrist_acc": 8, "wrist_bvp": 32, "wrist_eda": 4, "wrist_temp": 2}, 1200


def require_release(commit):
    """Stop a maker unless the imported jaxstress is a clean checkout of that commit."""
    checkout = Path(jaxstress.__file__).parents[1]
    described = ["git", "describe", "--always", "--dirty", "--exclude=*"]
    if subprocess.check_output(described, cwd=checkout, text=True).strip() != commit:
        raise SystemExit(f"{checkout} is not a clean checkout of {commit}. Put one on PYTHONPATH.")


def copy(folder, *names):
    """Copies of the named files and folders of `v1`, side by side in `folder`."""
    for name in names:
        copier = shutil.copytree if (V1 / name).is_dir() else shutil.copyfile
        copier(V1 / name, folder / Path(name).name)


def command(line, folder):
    """The exit status, standard output and standard error of a command that runs in `folder`."""
    out, err = (io.TextIOWrapper(io.BytesIO(), "utf-8", write_through=True) for _ in range(2))
    with chdir(folder), redirect_stdout(out), redirect_stderr(err):
        try:
            status = main(shlex.split(line))
        except SystemExit as stop:
            status = stop.code
    return status or 0, out.buffer.getvalue().decode(), err.buffer.getvalue().decode()


def succeed(line, folder):
    status, out, err = command(line, folder)
    assert status == 0, f"jaxstress {line}: {err}"
    return out


def read_json(path):
    return json.loads(Path(path).read_text(encoding="utf-8"))


def visitor(model_name):
    """The raw signals of someone whom the model has not seen."""
    if model_name != "other-kinds":
        (recording,) = read_study(V1 / "visitor.zip")
        return recording
    with np.load(V1 / "other-kinds.npz") as arrays:
        signals = {kind: arrays[kind].astype(float) for kind in OTHER_KINDS_HZ}
    return Recording.from_arrays(signals, OTHER_KINDS_HZ)


def eventful_day(model):
    """What `v2`'s outputs are of: a wrist that meets every state, or else a heart and a breath.

    Of the wrist, it has the sensors that the model knows, which alone judged its states then.
    """
    if not any(name.startswith("wrist") for name in model.kinds):
        return visitor("other-kinds")
    with np.load(V2 / "day.npz") as arrays:
        signals = {name: arrays[name].astype(float) for name in DAY_HZ if name in model.kinds}
    return Recording.from_arrays(signals, {name: DAY_HZ[name] for name in signals})


def open_model(name):
    """A model of `v2` or `v1`, among them those that were shipped then, or one shipped today."""
    folders = (each / "models" / name for each in (V2, V1))
    return jaxstress.load_model(next(filter(Path.exists, folders), name))


def estimates(predictions):
    """Of a table from `predict`: a column per class, or the one of the index."""
    columns = [name for name in predictions if name.startswith("p_")] or ["predicted"]
    return predictions[columns].to_numpy(np.float32)


def run_export(path, rows):
    """The output for each row of features of an export of format 1."""
    about = read_json(f"{path}.json")
    program = jax.export.deserialize(bytearray(Path(path).read_bytes()))
    step = jax.jit(program.call)
    state = [np.zeros(each["shape"], each["dtype"]) for each in about["state"]]
    baseline = [rows["baseline"]] if "baseline" in about["inputs"] else []
    outputs = []
    for values, present in zip(rows["values"], rows["present"], strict=True):
        output, *state = step(values, present, *baseline, *state)
        outputs.append(output)
    return np.array(outputs)


def push(detector, recording, start_s, end_s):
    """The decisions, as dicts, on the signals between two multiples of `PUSH_S`."""
    decisions = []
    for time_s in range(start_s, end_s, PUSH_S):
        for name in (each for each in detector.model.kinds if each in recording.signals):
            signal = recording.signals[name]
            first, last = (round(each * signal.rate_hz) for each in (time_s, time_s + PUSH_S))
            decisions += detector.push(name, signal.values[first:last], 1.7e9 + time_s)
    return [asdict(each) for each in decisions]
