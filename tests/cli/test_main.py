import json
import os
import re
import subprocess
import sys
import warnings

import pandas as pd
import pytest

from jaxstress.cli.printing import time_taken
from jaxstress.errors import warn
from jaxstress.settings.flat import Settings, resolve_defaults
from tests.cli.builders import call


def loso_as_a_user(folder, *arguments):
    """In a fresh process, without the XLA flags that the other tests compile with."""
    environment = {name: value for name, value in os.environ.items() if name != "XLA_FLAGS"}
    command = [sys.executable, "-m", "jaxstress", "loso", *arguments]
    done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    (path,) = folder.glob("runs/*/results.json")
    return done.stdout, json.loads(path.read_text())


def test_the_default_job_runs_without_data_or_flags(tmp_path):
    printed, results = loso_as_a_user(tmp_path)
    assert "simulated" in printed
    majority = results["controls"]["majority"]["accuracy"]["mean"]
    assert majority < results["metrics"]["accuracy"]["mean"] < 0.99


def test_wesad_wrist_beats_its_controls(real_data, tmp_path):
    _, results = loso_as_a_user(tmp_path, real_data / "WESAD", "--no-explain")
    assert results["metrics"]["accuracy"]["mean"] >= 0.945
    for control in results["controls"].values():
        for name in ("accuracy", "balanced_accuracy", "macro_f1"):
            assert results["metrics"][name]["mean"] > control[name]["mean"]


def test_help_does_not_import_jax():
    program = (
        "import sys; from tests.cli.builders import call; from jaxstress.cli.main import COMMANDS\n"
        "assert not any([call('--help'), *(call(name, '--help') for name in COMMANDS)])\n"
        "assert 'jax' not in sys.modules"
    )
    assert subprocess.run([sys.executable, "-c", program], capture_output=True).returncode == 0


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["loso", "nowhere"], "nowhere"),
        (["loso", "empty"], "empty"),
        (["loso", "damaged.zip"], "damaged.zip"),
        (["loso", "--sensors", "nose"], "wrist_eda"),
        (["loso", "--cache", "scor"], "score, kv"),
        (["loso", "--task", "five-class"], "three-class"),
        (["loso", "--model", "oracle"], "logistic"),
        (["loso", "--steps", "0"], "steps must be"),
        (["loso", "--colour"], "--colour"),
        (["loso", "--config", "damaged.zip"], "damaged.zip is not TOML"),
        (["loso", "--out", "damaged.zip"], "cannot be written"),
        (["lasso"], "Did you mean loso"),
    ],
)
def test_faults_in_the_input_exit_with_2(arguments, message, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "empty").mkdir()
    (tmp_path / "damaged.zip").write_bytes(b"PK\x03\x04" + bytes(40))
    assert call(*arguments) == 2
    assert message in capsys.readouterr().err
    assert not (tmp_path / "runs").exists()


def test_flags_override_the_config_file(tmp_path):
    config = tmp_path / "settings.toml"
    config.write_text('model = "logistic"\nsensors = ["temp"]\nseed = 3\n')
    assert call("loso", "--config", config, "--seed", 4, "--out", tmp_path) == 0
    used = json.loads((tmp_path / "results.json").read_text())["config"]
    assert (used["model"], used["sensors"], used["seed"]) == ("logistic", ["temp"], 4)


def test_repeated_sensors_add_up_and_leave_the_path_alone(tmp_path, capsys):
    assert call("loso", "--sensors", "eda", "nowhere") == 2
    assert "nowhere" in capsys.readouterr().err
    flags = ["--sensors", "eda", "--model", "logistic", "--sensors=temp", "--out", tmp_path]
    assert call("loso", *flags) == 0
    used = json.loads((tmp_path / "results.json").read_text())["data"]["sensors"]
    assert used == ["wrist_eda", "wrist_temp"]


def test_features_of_one_recording(real_data, tmp_path):
    recording, out = real_data / "WESAD/S2/S2_E4_Data.zip", tmp_path / "features.csv"
    assert call("features", recording, "--sensors", "temp", "--out", out) == 0
    frame = pd.read_csv(out)
    assert list(frame.columns[:4]) == ["subject", "recording", "start_s", "label"]
    assert all(name.startswith("wrist_temp.") for name in frame.columns[4:-1])
    assert frame.time[0].startswith("2017-05-22T")
    assert (frame.start_s.diff()[1:] == 6).all()


@pytest.mark.parametrize(("command", "usage"), [("predict", "MODEL DATA"), ("loso", "DATA...")])
def test_help_names_the_arguments(command, usage, capsys):
    assert call(command, "--help") == 0
    assert usage in capsys.readouterr().out.splitlines()[0]


@pytest.mark.parametrize("name", ["steps", "learning_rate", "momentum", "weight_decay", "batch"])
def test_help_shows_the_defaults_that_a_plain_run_uses(name, capsys):
    call("loso", "--help")
    shown = capsys.readouterr().out.split(f"--{name.replace('_', '-')} ")[-1]
    used = getattr(resolve_defaults(Settings()), name)
    assert float(re.search(r"\(default:\W+([\d.]+)", shown)[1]) == used


def test_compiling_is_shown_as_a_part_of_the_stages():
    assert time_taken({"folds": 3, "compiling": 2}) == "folds 3.0 s\nof that, compiling 2.0 s"
    assert time_taken({"features": 1, "predicting": 2}) == "features 1.0 s, predicting 2.0 s"


def test_a_warning_is_shown_once_though_a_library_resets_the_filters(monkeypatch, capsys):
    def run(*_):
        for message in ("one", "one", "two", "one"):
            with warnings.catch_warnings():
                warn(message)

    monkeypatch.setattr("jaxstress.cli.main._run", run)
    assert call("loso") == 0
    assert capsys.readouterr().err.splitlines() == ["warning: one", "warning: two"]
