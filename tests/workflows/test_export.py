import json
import os
import re
import subprocess
import sys
from dataclasses import replace
from importlib.metadata import version
from pathlib import Path

import numpy as np
import pytest

from jaxstress import extract_features, load_model, measure_baseline, predict
from tests.cli.builders import call
from tests.workflows.builders_saved import P, small_model, visitor

PAGE = (Path(__file__).parents[2] / "docs/guide/models.md").read_text().split("## Export")[1]
BLOCKED = "import sys; sys.modules.update(jaxstress=None, flax=None)\n"
DRIVER = """
stored = np.load("inputs.npz")
print(json.dumps(list(stream(zip(*(stored[name] for name in about["inputs"]))))))
"""


@pytest.mark.filterwarnings("ignore::jaxstress.InputWarning")
@pytest.mark.parametrize("calibration", [0, 60])
def test_the_documented_program_equals_predict_without_jaxstress_or_flax(calibration, tmp_path):
    model, signals = small_model(calibration), {}
    for gap_s, (name, signal) in zip((300, 330), visitor().signals.items(), strict=True):
        signals[name] = replace(signal, values=signal.values.copy())
        signals[name].values[4 * gap_s : 4 * (gap_s + 60)] = np.nan
    recording = replace(visitor(), signals=signals)
    baseline = measure_baseline(model, recording) if calibration else None
    model.save(tmp_path / "model")
    assert call("export", tmp_path / "model", "--out", tmp_path / "step.jax") == 0

    about = json.loads((tmp_path / "step.jax.json").read_text())
    assert about["jax_version"] == version("jax")
    features = extract_features(recording)[about["columns"]]
    present = [features.filter(like=f"{name}.").notna().any(axis=1) for name in about["sensors"]]
    inputs = {"values": features.to_numpy(np.float32), "present": np.transpose(present)}
    np.savez(tmp_path / "inputs.npz", **inputs, baseline=[baseline] * len(features))
    program = BLOCKED + re.search(r"```python\n(.*?)```", PAGE, re.S)[1] + DRIVER
    environment = {name: value for name, value in os.environ.items() if name != "XLA_FLAGS"}
    done = subprocess.run(
        [sys.executable, "-c", program], cwd=tmp_path, env=environment, capture_output=True
    )
    assert done.returncode == 0, done.stderr.decode()
    found = [[row["non-stress"], row["stress"]] for row in json.loads(done.stdout)]
    expected = predict(model, recording, baseline=baseline)[P]
    assert 0 < expected.p_stress.isna().sum() < 10
    np.testing.assert_allclose(found, expected, atol=1e-5)


@pytest.mark.parametrize("name", ["model", "model.json"])
def test_an_export_does_not_replace_the_models_description(name, tmp_path, capsys):
    small_model().save(tmp_path)
    assert call("export", tmp_path, "--out", tmp_path / name) == 2
    assert "model.json belongs to a saved model" in capsys.readouterr().err
    assert load_model(tmp_path).digest() == small_model().digest()
