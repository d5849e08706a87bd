"""The latency lab's checks and files. No test looks at a time, other than that it is one."""

import re
import shlex
from functools import partial

import numpy as np
import pandas as pd
import pytest

from jaxstress import InputError, InputWarning, latency_lab
from jaxstress.caches import KV
from jaxstress.cli.main import main
from jaxstress.lab import latency
from tests.caches.test_docs import DEFINITION, PAGE, TWIN

pytest.importorskip("torch", reason="the twins need PyTorch: pip install '.[torch]'")

from jaxstress.lab.twin.attentions import TWINS, step_kv

EAGER = {"sensors": [2], "engines": ["torch-eager"]}


@pytest.fixture(autouse=True)
def one_turn(monkeypatch):
    monkeypatch.setattr(latency, "measure_latency", partial(latency.measure_latency, turns=1))


def test_the_guides_command_runs_every_engine_on_a_users_own_variant(tmp_path, monkeypatch, capsys):
    (tmp_path / "own_twin.py").write_text(DEFINITION + TWIN)
    monkeypatch.chdir(tmp_path)
    command = re.search(r"jaxstress (latency .*)", PAGE)[1].replace("my_file", "own_twin")
    assert main([*shlex.split(command), "--sensors", "1"]) == 0
    table = pd.read_csv(tmp_path / "runs/latency/latency.csv")
    assert ",".join(table).startswith("variant,sensors,engine,step_us,compile_s")
    assert [*table.engine] == ["jit", "native", "torch-eager", "torch-compile", "torch-aoti"]
    assert (table.difference < 1e-5).all() and (table.p99_us >= table.step_us).all()
    for shown in ((tmp_path / "runs/latency/report.html").read_text(), capsys.readouterr().out):
        assert "Mine" in shown and "torch-aoti" in shown


@pytest.mark.parametrize("kind", TWINS, ids=lambda kind: kind.__name__)
def test_a_built_in_twin_gives_its_variants_probabilities(kind):
    table = latency_lab(kind(embed=8, heads=2, context=3), **EAGER)
    assert [*table.engine] == ["jit", "torch-eager"] and table.difference.max() < 1e-5


def test_the_slices_have_gaps_that_outlast_a_window():
    slices = latency.draw_slices(latency.draw_model(KV(8, 2, 3), 2)[0])
    assert np.isnan(slices[:, :-2]).any() and {*slices[:, -2:].ravel()} == {0, 1}
    assert "0" * (KV.context + 1) in "".join(f"{each:.0f}" for each in slices[:, -2])


def ignore_distance(variant, params, *rest):
    return step_kv(variant, {**params, "distance": 0}, *rest)


def branch_on_a_value(variant, params, state, branch, source, valid):
    return state, branch if valid else source


@pytest.mark.parametrize(
    ("twin", "words"),
    [(ignore_distance, "differ from those of jit"), (branch_on_a_value, "traced")],
)
def test_a_wrong_twin_is_refused(twin, words):
    with pytest.raises(InputError, match=words):
        latency_lab(KV(8, 2, 3), torch=twin, **EAGER)


def test_without_a_twin_or_a_compiler_it_says_so_and_times_the_rest(monkeypatch):
    monkeypatch.setenv("CC", "no-such-cc")
    with pytest.warns(InputWarning) as caught:
        assert [*latency_lab("mean", sensors=[1]).engine] == ["jit"]
    told = " ".join(str(each.message) for each in caught)
    assert "mean has no twin" in told and "native is left out" in told


@pytest.mark.parametrize(
    ("variants", "options", "words"),
    [
        ([], {"sensors": [0]}, "sensors must be"),
        ([], {"sensors": [33]}, "sensors must be"),
        ([], {"engines": ["onnx"]}, "no engine"),
        (["kv", "score"], {"torch": step_kv}, "twin of one variant"),
    ],
)
def test_bad_arguments_are_refused_before_any_work(variants, options, words):
    with pytest.raises(InputError, match=words):
        latency_lab(*variants, **options)
