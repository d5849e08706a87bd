import io
import json
import sys
import warnings

import numpy as np
import pandas as pd
import pytest

from jaxstress import predict
from jaxstress.live import sources
from tests.cli.builders import call
from tests.live.builders import assert_same, decisions_in, signal, small_model


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("stream")
    small_model().save(folder / "model")
    small_model(30.0).save(folder / "calibrated")
    for name, gaps in {"worn": [(60, 12)], "rest": []}.items():
        columns = {k: signal(f"wrist_{k}", gaps=gaps).values[:, 0] for k in ("eda", "temp")}
        table = pd.DataFrame({"time": np.arange(480) / 4, **columns, "resp": np.sin(range(480))})
        table.to_csv(folder / f"{name}.csv", index=False)
    rows = "subject,recording,start,end,label\na,rest.csv,,,rest\na,worn.csv,,,stress\n"
    (folder / "study.csv").write_text(rows)
    return folder


def quietly_predict(*arguments, **options):
    with warnings.catch_warnings(action="ignore"):
        return predict(*arguments, **options)


def test_a_replay_writes_what_predict_gives_as_json_lines(files, capsys):
    assert call("stream", files / "model", "--replay", files / "worn.csv", "--speed", 0) == 0
    out, err = capsys.readouterr()
    assert_same(decisions_in(out.splitlines()), quietly_predict(small_model(), files / "worn.csv"))
    gap = json.loads(out.splitlines()[10])
    assert list(gap) == [
        "start_s",
        "predicted",
        "p",
        "sensors",
        "alarm",
        "time",
        "state",
        "reasons",
    ]
    assert gap["predicted"] is None and gap["p"] == {"non-stress": None, "stress": None}
    assert "does not know resp" in err and "\x1b" not in err


def test_a_native_replay_runs_through_c_and_gives_the_same(files, capsys, monkeypatch):
    monkeypatch.setattr("jaxstress.compiler.library.FLAGS", ("-O0",))  # which builds sooner
    monkeypatch.setattr("jaxstress.live.engines.Stepper", None)  # so that XLA cannot stand in
    worn = files / "worn.csv"
    assert call("stream", files / "model", "--replay", worn, "--speed", 0, "--native") == 0
    decisions = decisions_in(capsys.readouterr().out.splitlines())
    assert_same(decisions, quietly_predict(small_model(), worn))


def test_a_baseline_comes_from_a_file_or_from_the_persons_first_recording(files, capsys):
    expected = quietly_predict(small_model(30.0), files / "study.csv")
    command = ("stream", files / "calibrated", "--speed", 0, "--replay")
    assert call(*command, files / "study.csv") == 0
    out, err = capsys.readouterr()
    assert_same(decisions_in(out.splitlines()), expected)
    assert [json.loads(line)["recording"] for line in out.splitlines()] == list(expected.recording)
    assert "first 30 s" in err
    assert call(*command, files / "worn.csv", "--baseline", files / "rest.csv") == 0
    assert_same(decisions_in(capsys.readouterr().out.splitlines()), expected[20:])


def test_a_replay_keeps_its_speed_and_stops_cleanly_at_ctrl_c(files, capsys, monkeypatch):
    class Clock:
        now_s = 0.0

        def monotonic(self):
            return self.now_s

        def sleep(self, seconds):
            self.now_s += seconds
            if self.now_s > 10:
                raise KeyboardInterrupt

    monkeypatch.setattr(sources, "time", Clock())
    assert call("stream", files / "model", "--replay", files / "worn.csv", "--speed", 4) == 130
    assert len(decisions_in(capsys.readouterr().out.splitlines())) == 40 // 6


def test_a_terminal_gets_the_live_view_and_the_pipe_keeps_its_lines(files, capsys, monkeypatch):
    class Terminal(io.StringIO):
        def isatty(self):
            return True

    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr(sys, "stderr", terminal := Terminal())
    assert call("stream", files / "model", "--replay", files / "worn.csv", "--speed", 0) == 0
    decisions = decisions_in(capsys.readouterr().out.splitlines())
    assert len(decisions) == 20
    assert "0:01:54" in terminal.getvalue()
    assert f"{decisions[-1].p['stress']:.0%}" in terminal.getvalue()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ([], "one source"),
        (["--lsl", "--replay", "worn.csv"], "one source"),
        (["--replay", "worn.csv", "--speed", -1], "speed"),
        (["--replay", "worn.csv", "--sensors", "resp"], "does not know"),
        (["--replay", "worn.csv", "--sensors", "eda,tmep"], "matches 'tmep'"),
        (["--replay", "worn.csv", "--baseline", "rest.csv"], "without calibration"),
        (["--lsl"], ".[lsl]"),
    ],
)
def test_faults_exit_with_a_remedy(files, capsys, monkeypatch, arguments, message):
    monkeypatch.chdir(files)
    monkeypatch.setitem(sys.modules, "pylsl", None)
    assert call("stream", "model", *arguments) == 2
    out, err = capsys.readouterr()
    assert message in err and not out


@pytest.mark.parametrize(("model", "sensors"), [("model", []), ("calibrated", ["--sensors=eda"])])
def test_a_recording_without_a_known_sensor_is_blank_as_in_predict(files, capsys, model, sensors):
    pd.read_csv(files / "rest.csv")[["time", "resp"]].to_csv(files / "belt.csv", index=False)
    rows = "subject,recording,start,end,label\na,belt.csv,,,stress\na,rest.csv,,,rest\n"
    (study := files / "mixed.csv").write_text(rows)
    replay = ("stream", files / model, "--replay", study, "--speed", 0)
    for command in (("predict", files / model, study, "--out", files / "p.csv"), replay):
        assert call(*command, *sensors) == 0
        out, err = capsys.readouterr()
        assert err.count("belt.csv") == err.count("belt.csv of a has none of the model's") == 1
    expected = pd.read_csv(files / "p.csv")
    assert expected.p_stress[:20].isna().all() and expected.p_stress[25:].notna().all()
    assert_same(decisions_in(out.splitlines()), expected)
    assert call(*replay, "--sensors", "eda,nose") == 2
