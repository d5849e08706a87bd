"""The programs of the guides and the examples of the docstrings, run as they are printed."""

import ast
import doctest
import os
import re
import subprocess
import sys
from pathlib import Path

import flax
import jax
import numpy as np
import optax
import pandas as pd
import pytest

import jaxstress
from jaxstress import caches, dsp, evaluation, features, nn, pipeline, training
from tests.cli.builders import e4_files
from tests.data.builders import E4_START_S, write, zipped
from tests.workflows.builders_saved import only

GUIDES = Path(__file__).parents[1] / "docs/guide"
PROGRAMS = (
    "signals",
    "pipeline",
    "network",
    "folds",
    "own-network",
    "own-estimator",
    "own-features",
    "field-study",
    "native",
    "pretraining",
    "tuning",
    "raw-samples",
)
PAGES = {name: GUIDES / f"{name}.md" for name in PROGRAMS} | {"readme": GUIDES / "../../README.md"}
PACKAGES = (dsp, features, caches, nn, pipeline, training, evaluation)
PUBLIC = {f"{p.__name__}.{name}": getattr(p, name) for p in PACKAGES for name in p.__all__}
PUBLIC |= {name: getattr(jaxstress, name) for name in ("as_arrays", "configure", "jit", "native")}


def build_program(page):
    return re.search(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.S)[1]


def write_nurses(folder):
    """A stand-in for that dataset: two simulated shifts, with a report on each stretch."""
    tree, rows = {}, ["subject,start,end,rating"]
    for day, shift in enumerate(jaxstress.simulate(subjects=2, minutes=12)):
        start_s = E4_START_S + 86_400 * day
        files = e4_files(only(shift, "wrist_eda", "wrist_temp"))
        dated = {n: text.replace(str(E4_START_S), str(start_s)) for n, text in files.items()}
        tree[f"N83/{start_s}.zip"] = zipped(dated)
        for each in shift.stretches:
            rating = 2 * (each.label == "stress")
            rows.append(f"N83,{start_s + each.start_s},{start_s + each.end_s},{rating}")
    write(folder / "Nurses", tree | {"reports.csv": "\n".join(rows)})


@pytest.mark.parametrize("name", PAGES)
def test_a_guide_runs_in_a_users_own_file_on_public_names(name, tmp_path):
    program = build_program(PAGES[name])
    nodes = list(ast.walk(ast.parse(program)))
    modules = {getattr(node, "module", None) or "" for node in nodes}
    assert {each for each in modules if each.startswith("jaxstress")} <= {"jaxstress"}
    for node in (each for each in nodes if isinstance(each, ast.Attribute)):
        for package in (jaxstress, *PACKAGES):
            if getattr(node.value, "id", "") == package.__name__.rpartition(".")[2]:
                assert node.attr in dir(package)
    assert any(isinstance(node, ast.Assert) for node in nodes)
    (tmp_path / "my_file.py").write_text(program, encoding="utf-8")
    if "Nurses" in program:
        write_nurses(tmp_path)
    compiled = {"JAX_COMPILATION_CACHE_DIR": jax.config.jax_compilation_cache_dir or ""}
    command = [sys.executable, "my_file.py"]
    done = subprocess.run(command, cwd=tmp_path, env=os.environ | compiled, capture_output=True)
    assert done.returncode == 0, done.stderr.decode()


def test_the_example_notebook_runs_and_shows_its_tables_and_figures(tmp_path, monkeypatch):
    nbformat, nbclient = map(pytest.importorskip, ("nbformat", "nbclient"))
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), os.pathsep)
    notebook = nbformat.read(GUIDES / "../../examples/tour.ipynb", 4)
    nbclient.execute(notebook, cwd=tmp_path)
    results = [out for cell in notebook.cells for out in cell.get("outputs", ()) if "data" in out]
    kinds = [{*each.data} - {"text/plain"} for each in results]
    assert (kinds.count({"image/png"}), kinds.count({"text/html"})) == (4, 4)


@pytest.mark.parametrize("name", PUBLIC)
def test_a_public_name_is_documented_and_its_example_runs(name):
    thing = PUBLIC[name]
    assert thing.__doc__
    if not isinstance(thing, type):
        assert "Example:" in thing.__doc__ and ("Args:" in thing.__doc__ or name == "configure")
    names = {"jax": jax, "jnp": jax.numpy, "np": np, "pd": pd, "optax": optax, "flax": flax}
    names |= {"jaxstress": jaxstress} | {p.__name__.rpartition(".")[2]: p for p in PACKAGES}
    own = sys.modules[name.rpartition(".")[0] or "jaxstress"]
    names |= {each: getattr(p, each) for p in (*PACKAGES, own) for each in p.__all__}
    test = doctest.DocTestParser().get_doctest(thing.__doc__, names, name, None, 0)
    assert doctest.DocTestRunner().run(test).failed == 0


def test_the_functional_api_and_loading_change_no_jax_option():
    program = f"""
import jax, jaxstress
jax.config.update("jax_persistent_cache_min_compile_time_secs", 7.0)
before = dict(jax.config.values)
for package in ("dsp", "features", "caches", "nn", "pipeline", "training", "evaluation"):
    [getattr(getattr(jaxstress, package), name) for name in getattr(jaxstress, package).__all__]
model = jaxstress.load_model({str(min(Path(__file__).parent.glob("released/v1/models/bcsa*/")))!r})
jaxstress.extract_features(jaxstress.simulate(1, 12), jaxstress.Settings(sensors="temp"))
jaxstress.jit(abs)(1.0)
assert before.items() <= jax.config.values.items()
"""
    assert subprocess.run([sys.executable, "-c", program]).returncode == 0
