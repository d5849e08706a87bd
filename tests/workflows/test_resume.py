"""A stopped run goes on, and a folder never mixes or loses results."""

import os
import subprocess
import sys
from dataclasses import replace

import pandas as pd
import pytest

from jaxstress import InputError, compare, loso, simulate, sweep
from jaxstress.storage.outputs import MANIFEST, claim
from jaxstress.training.runner import Runner
from tests.cli.builders import files
from tests.workflows.builders import LOGISTIC, SMALL, small_run, small_study

# Children are forked before JAX starts its threads, so that each is spared the imports.
KILLER = """
import os, random, signal, sys, time
from pathlib import Path
import sklearn.linear_model, sklearn.tree, sklearn.dummy
import jaxstress.report.run.page, matplotlib.backends.backend_svg
from jaxstress import compare, loso
from tests.workflows.test_resume import LOGISTIC, small_study

def run(out, kill_after_s=None):
    child = os.fork()
    if not child:
        loso(study, LOGISTIC, out=out)
        os._exit(0)
    while not (out / ".lock").exists():
        time.sleep(0.001)
    started = time.monotonic()
    if kill_after_s is not None:
        time.sleep(kill_after_s)
        os.kill(child, signal.SIGKILL)
    return os.waitpid(child, 0)[1], time.monotonic() - started

study, root, kills = small_study(), Path(sys.argv[1]), 0
study = type(study).of(study)
run(root / "filling-the-caches")
status, whole_s = run(root / "unbroken")
assert status == 0
expected, out = (root / "unbroken/predictions.csv").read_bytes(), root / "broken"
draw = random.Random(0)
while kills < 20:
    (out / ".lock").unlink(missing_ok=True)
    kills += run(out, draw.uniform(0, whole_s))[0] == signal.SIGKILL
    if (out / "results.json").exists():
        assert (out / "predictions.csv").read_bytes() == expected
        compare(out, root / "unbroken")
assert run(out)[0] == 0
"""


@pytest.fixture
def fitted(monkeypatch):
    """The folds that were trained. Ctrl-C comes when `stop_at` of them are done."""

    class Log(list):
        stop_at = None

    log, real = Log(), Runner.__call__

    def watched(self, table, trials):
        for outcome in real(self, table, trials):
            if len(log) == log.stop_at:
                raise KeyboardInterrupt
            log.append(outcome)
            yield outcome

    monkeypatch.setattr(Runner, "__call__", watched)
    return log


def test_after_ctrl_c_only_missing_and_damaged_folds_run_again(tmp_path, fitted):
    expected = small_run()
    fitted.clear()
    fitted.stop_at = 3
    with pytest.raises(KeyboardInterrupt):
        loso(small_study(), SMALL, out=tmp_path)
    damaged = min((tmp_path / ".checkpoints").iterdir())
    damaged.write_bytes(damaged.read_bytes()[:-40])
    fitted.stop_at = None
    run = loso(small_study(), SMALL, out=tmp_path)
    assert len(fitted) == 3 + 3
    pd.testing.assert_frame_equal(run.predictions, expected.predictions, check_exact=True)
    pd.testing.assert_frame_equal(run.subjects, expected.subjects, check_exact=True)
    assert not (tmp_path / ".checkpoints").exists()


def test_a_sweep_goes_on_across_cases_and_keeps_its_weights_to_explain(tmp_path, fitted):
    plan = tmp_path / "plan.toml"
    plan.write_text(
        "[settings]\nsensors = ['eda', 'temp']\nembed = 8\nheads = 2\nhidden = 8\nbatch = 8\n"
        "validation_share = 0.25\nexplain = true\n[compare]\nsteps = [5, 10]"
    )
    fitted.stop_at = 7
    with pytest.raises(KeyboardInterrupt):
        sweep(plan, small_study(), out=tmp_path / "out")
    first = (tmp_path / "out/5/seed-0/predictions.csv").read_bytes()
    fitted.stop_at = None
    table = sweep(plan, small_study(), out=tmp_path / "out")
    assert len(fitted) == 10
    assert (tmp_path / "out/5/seed-0/predictions.csv").read_bytes() == first
    assert table["modular_accuracy"].tolist() == pytest.approx(table["accuracy"].tolist())

    before = files(tmp_path / "out")
    with pytest.raises(InputError, match="data differs"):
        sweep(plan, simulate(subjects=3, minutes=12), out=tmp_path / "out")
    plan.write_text(plan.read_text().replace("hidden = 8", "hidden = 4"))
    with pytest.raises(InputError, match="hidden was 8, not 4"):
        sweep(plan, small_study(), out=tmp_path / "out")
    assert files(tmp_path / "out") == before


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_sigkill_at_twenty_random_moments(tmp_path):
    subprocess.run([sys.executable, "-c", KILLER, tmp_path], check=True, timeout=600)
    names = [{path.name for path in (tmp_path / n).iterdir()} for n in ("broken", "unbroken")]
    assert names[0] == names[1]
    expected = (tmp_path / "unbroken/predictions.csv").read_bytes()
    assert (tmp_path / "broken/predictions.csv").read_bytes() == expected


def test_other_settings_other_data_and_foreign_results_are_left_alone(tmp_path):
    loso(small_study(), LOGISTIC, out=tmp_path)
    before = files(tmp_path)
    with pytest.raises(InputError, match="seed was 0, not 1"):
        loso(small_study(), replace(LOGISTIC, seed=1), out=tmp_path)
    with pytest.raises(InputError, match="data differs"):
        loso(simulate(subjects=3, minutes=12), LOGISTIC, out=tmp_path)
    assert files(tmp_path) == before
    (tmp_path / "claim.json").unlink()
    with pytest.raises(InputError, match=r"no claim\.json"):
        loso(small_study(), LOGISTIC, out=tmp_path)


def test_a_second_run_on_a_busy_folder_is_refused(tmp_path):
    with claim(tmp_path, {}), pytest.raises(InputError, match="Another run"):
        loso(small_study(), LOGISTIC, out=tmp_path)
    assert loso(small_study(), LOGISTIC, out=tmp_path).metrics


def test_a_full_disk_keeps_earlier_results_whole(tmp_path):
    resource = pytest.importorskip("resource")
    loso(small_study(), LOGISTIC, out=tmp_path)
    before, limits = files(tmp_path), resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (8000, limits[1]))
    try:
        with pytest.raises(InputError, match="cannot be written"):
            loso(small_study(), LOGISTIC, out=tmp_path)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    del before[tmp_path / MANIFEST]
    assert before.items() <= files(tmp_path).items()
    assert not list(tmp_path.rglob("*.partial"))


def test_a_tilde_is_the_home_folder(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.chdir(tmp_path)
    loso(small_study(), LOGISTIC, out="~/run")
    assert [path.name for path in tmp_path.iterdir() if path.name[0] != "."] == ["run"]
    assert not compare("~/run", tmp_path / "run")["difference"].any()
