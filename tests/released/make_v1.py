"""The script that made `v1`: a tiny file of every stored kind, by the code of commit 6ea0ee3.

    PYTHONPATH=RELEASE:. python tests/released/make_v1.py

RELEASE is a checkout of commit 6ea0ee3, and no other code is accepted. The files stand for those
that users hold: when a test of them fails, mend the package and leave them as they are.
"""

import json
import os
import shutil
import tempfile
import zipfile
from contextlib import chdir
from dataclasses import replace
from pathlib import Path
from unittest import mock

import jax
import numpy as np
import pandas as pd
from scipy.signal import resample_poly

import jaxstress
from jaxstress import Detector, Recording, Settings, Study, runtime
from tests.features.windows.builders_moment import tiny_moment
from tests.released import stored
from tests.released.stored import FOLDERS, OTHER_KINDS_HZ, V1, succeed

RELEASE = "6ea0ee3"
SUBJECTS, MINUTES, VISITOR_MINUTES = 4, 7, 4
# Of each E4 file: the step between the samples that are kept, counts per unit, and the format.
E4 = {"acc": (4, 64, "%d"), "bvp": (2, 1, "%d"), "eda": (1, 1, "%.4f"), "temp": (2, 1, "%.2f")}

SMALL = {"sensors": "eda,temp", "embed": 4, "heads": 2, "hidden": 4, "steps": 60, "batch": 8}
SMALL |= {"context": 3, "learning_rate": 0.02, "weight_decay": 1.0}
ATTX = {"model": "attx", "sensors": "bvp,eda", "raw_rate": 16, "window": 6, "steps": 150}
ATTX |= {
    "attx_width": 0.0625,
    "learning_rate": 2e-3,
    "batch": 16,
    "weight_decay": 0,
    "focal_gamma": 0,
}
QSI = {"sensors": "bvp,eda,temp", "calibration": 30, "window": 30, "steps": 120, "batch": 16}
QSI |= {"dropout": 0, "offset_noise": 0, "weight_decay": 0}
# Between them, the BCSA models have every cache and every predictor.
MODELS = {
    "bcsa": SMALL | {"sensors": (), "embed": 8, "context": 5},
    "calibrated": SMALL
    | {"cache": "kv", "predictor": "weighted-vote", "validation_share": 0.25}
    | {"calibration": 36, "calibration_method": "z-score"},
    "kalman": SMALL | {"predictor": "kalman", "validation_share": 0.25},
    "index": SMALL | {"task": "qsi", "cache": "recompute", "predictor": "avg-pool"},
    "encoder": SMALL | {"cache": "encoder", "predictor": "attention-pool"},
    "anchor": SMALL | {"cache": "anchor", "predictor": "soft-vote"},
    "linear": SMALL | {"cache": "linear", "predictor": "max-pool", "modules": 2},
    "int8": SMALL | {"cache": "int8", "predictor": "hard-vote", "blocks": "self"},
    "fusion-net": {"model": "fusion-net", "embed": 4, "hidden": 8, "steps": 100, "batch": 64}
    | {"learning_rate": 0.02},
    "attx-vgg": ATTX,
    "attx-resnet": ATTX | {"attx_encoder": "resnet", "attx_type": "III", "attx_stages": "1"},
    "late-fusion": {"model": "late-fusion", "sensors": "eda,temp", "calibration": 30, "steps": 30},
    "moment": {"model": "moment", "moment_weights": "moment", "sensors": "eda,temp", "steps": 30}
    | {"calibration": 0},
    "qsi-mlp": QSI | {"model": "qsi-mlp", "task": "qsi"},
    "qsi-cnn": QSI | {"model": "qsi-cnn", "sensors": "eda,temp"},
    "other-kinds": SMALL | {"sensors": (), "blocks": "self"},
}

SETTINGS = """\
format = 1
sensors = "eda, temp"
without = ["wrist_temp.slope"]
seed = 3
identify = true
cache = "kv"
predictor = "soft-vote"
context = 3
embed = 4
heads = 2
hidden = 6
steps = 40
batch = 8
learning-rate = 2e-2
weight_decay = 1
sensor_dropout = 0.2
class-balance = 1.0
validation_share = 0.3
patience = 60
stop_on = "accuracy"
"""
EXPERIMENT = """\
format = 1
title = "Classes and the index"
data = "study.zip"
seeds = [1]
samples = 2

[settings]
sensors = ["eda", "temp"]
features = "jaxstress"
calibration = 0

[[case]]
name = "classes"
model = "logistic"

[[case]]
name = "index"
model = "ridge"
task = "qsi"

[search]
class-balance = [0.0, 0.5, 1.0]
"""


def write_zip(path, texts):
    with zipfile.ZipFile(path, "w") as archive:
        for name, text in texts.items():
            archive.writestr(zipfile.ZipInfo(name), text, zipfile.ZIP_DEFLATED, 9)


def e4_export(recording, prefix=""):
    texts = {}
    for kind, (step, counts, form) in E4.items():
        signal = recording.signals[f"wrist_{kind}"]
        samples = np.nan_to_num(signal.values[::step] * counts).round(0 if form == "%d" else 4)
        head = [[f"{each:.1f}"] * samples.shape[1] for each in (1.7e9, signal.rate_hz / step)]
        rows = [*head, *([form % each for each in row] for row in samples)]
        texts[f"{prefix}{kind.upper()}.csv"] = "".join(",".join(row) + "\n" for row in rows)
    return texts


def other_kinds(recording):
    """The chest's ECG, EMG and breathing, with made-up waves for the kinds that it lacks."""
    rng, arrays = np.random.default_rng(int(recording.subject[3:])), {}
    for kind, rate_hz in OTHER_KINDS_HZ.items():
        time_s = np.arange(round(recording.duration_s * rate_hz)) / rate_hz
        noise = rng.normal(size=len(time_s))
        if chest := recording.signals.get(f"chest_{kind}"):
            arrays[kind] = resample_poly(chest.values[:, 0], rate_hz, round(chest.rate_hz))
        elif kind == "ibi":
            arrays[kind] = 0.8 + 0.05 * np.sin(1.5 * time_s.round()) + 0.05 * np.sin(time_s // 9)
        else:
            arrays[kind] = 10 * np.sin(2 * np.pi * rate_hz / 10 * time_s) + 5 * noise
    return {kind: values.astype(np.float16) for kind, values in arrays.items()}


def binary(stretch):
    return "stress" if stretch.label == "stress" else "non-stress"


def make_inputs():
    study, texts, stretches, rated = jaxstress.simulate(SUBJECTS, MINUTES), {}, [], []
    for each in study:
        texts |= e4_export(each, f"{each.name}/")
        stretches += [(each.name, each.name, s.start_s, s.end_s, binary(s)) for s in each.stretches]
        rated += [(each.name, binary(s)) for s in each.stretches]
    listed = pd.DataFrame(stretches, columns=["subject", "recording", "start", "end", "label"])
    answers = pd.DataFrame(rated, columns=["subject", "condition"])
    answers["repeat"] = answers.groupby(["subject", "condition"]).cumcount() + 1
    given = study.questionnaire().answers
    answers = answers.assign(**{n: given[n] for n in ("stress", "relax", "valence", "arousal")})
    texts["study.csv"] = listed.to_csv(index=False)
    texts["questionnaire.csv"] = answers.to_csv(index=False)
    write_zip("study.zip", texts)
    write_zip("visitor.zip", e4_export(list(jaxstress.simulate(5, VISITOR_MINUTES))[4]))
    np.savez_compressed(
        "other-kinds.npz", **other_kinds(jaxstress.simulate(3, 2, chest=True).loaders[2]())
    )
    Path("settings.toml").write_text(SETTINGS)
    Path("experiment.toml").write_text(EXPERIMENT)
    tiny_moment(Path("moment"))


def study_of_other_kinds():
    return Study.of(
        Recording.from_arrays(
            {kind: values.astype(float) for kind, values in other_kinds(each).items()},
            OTHER_KINDS_HZ,
            stretches=[(s.start_s, s.end_s, binary(s)) for s in each.stretches],
            subject=each.subject,
        )
        for each in jaxstress.simulate(2, MINUTES, chest=True)
    )


def coarse(leaf):
    """A large kernel on five levels, which Orbax compresses to a fraction of its size."""
    if leaf.size < 5000:
        return leaf
    step = np.abs(leaf).max() / 2.49
    return np.round(leaf / step) * step + np.float32(0)


def save(model, path):
    """`Model.save`, less the path of the temporary folder that Orbax notes in one of its files."""
    from jaxstress.storage.orbax_files import to_files

    def without_path(arrays):
        return to_files(arrays) | {"commit_success.txt": b"Checkpoint commit was successful"}

    with mock.patch("jaxstress.storage.models.to_files", without_path):
        model.save(path)


def make_model(name, scratch):
    data = study_of_other_kinds() if name == "other-kinds" else "study.zip"
    model = jaxstress.train(data, Settings(**MODELS[name]))
    save(replace(model, variables=jax.tree.map(coarse, model.variables)), f"models/{name}")
    model, recording = jaxstress.load_model(f"models/{name}"), stored.visitor(name)

    values = np.array(jaxstress.extract_features(recording, model.settings)[model.columns], "f")
    edges = np.cumsum([len(each.features) for each in model.sensors])[:-1]
    present = np.stack([np.isfinite(each).any(1) for each in np.split(values, edges, 1)], 1)
    # A sensor drops out, then all do, and single features go missing.
    present[8:11, 0] = present[14] = False
    values[16:19, ::3] = np.nan
    rows = {"values": values, "present": present}
    if model.settings.calibration:
        rows["baseline"] = jaxstress.measure_baseline(model, recording)
    path = Path("exports" if name in stored.EXPORTS else scratch, f"{name}.jax")
    jaxstress.export(model, path)
    outputs = stored.run_export(path, rows)
    predicted = stored.estimates(jaxstress.predict(model, recording))

    # A model that hardly responds to its inputs would pin nothing.
    spread = np.nanstd(predicted, 0).max() / (100 if model.settings.regresses else 1)
    print(f"{name}: the outputs' SD is {spread:.3f}", flush=True)
    assert spread > 0.05
    arrays = {"columns": model.columns, "classes": model.classes, "digest": model.digest()}
    arrays |= rows | {"outputs": outputs, "predicted": predicted}
    np.savez_compressed(f"expected/{name}.npz", **arrays)


def make_state(name, saved_s):
    model, recording = jaxstress.load_model(f"models/{name}"), stored.visitor(name)
    rates_hz = {sensor: recording.signals[sensor].rate_hz for sensor in model.kinds}
    baseline = "first" if model.settings.calibration else None
    detector = Detector(model, rates_hz, baseline=baseline, lag_s=8, alarm_on=0.6, alarm_off=0.4)
    stored.push(detector, recording, 0, saved_s)
    detector.save(f"states/{name}.state")
    decisions = stored.push(detector, recording, saved_s, 60 * VISITOR_MINUTES)
    Path(f"states/{name}.jsonl").write_text("".join(f"{json.dumps(d)}\n" for d in decisions))


def make_stopped(name, folds):
    """The folder that Ctrl-C leaves after so many folds."""
    from jaxstress.storage.checkpoints import Resuming

    write, done = Resuming._write, []

    def write_until_stopped(*arguments):
        if len(done) == folds:
            raise KeyboardInterrupt
        done.append(write(*arguments))
        return done[-1]

    with mock.patch.object(Resuming, "_write", write_until_stopped):
        assert stored.command(f"{FOLDERS[name]} --out folders/stopped-{name}", ".")[0] == 130


def make_features():
    with mock.patch.dict(os.environ, JAXSTRESS_CACHE=str(V1 / "store")):
        for features in ("jaxstress", "fusion-net"):
            jaxstress.extract_features("visitor.zip", Settings(features=features))


def main():
    stored.require_release(RELEASE)
    runtime.configure()
    # An export names the files that it was traced from.
    jax.config.update("jax_hlo_source_file_canonicalization_regex", ".*/")
    shutil.rmtree(V1, ignore_errors=True)
    for name in ("expected", "exports", "states"):
        (V1 / name).mkdir(parents=True)
    with chdir(V1), tempfile.TemporaryDirectory() as scratch:
        make_inputs()
        for name in MODELS:
            make_model(name, scratch)
        for name, saved_s in stored.STATES.items():
            make_state(name, saved_s)
        for name, line in FOLDERS.items():
            succeed(f"{line} --out folders/{name}", ".")
        make_stopped("bcsa", 2)
        make_stopped("sweep", 10)
        succeed("compare folders/bcsa folders/logistic --out expected/compared.csv", ".")
        make_features()


if __name__ == "__main__":
    main()
