"""The code of docs/guide/own-cache.md, run as it is printed."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np

import jaxstress
from jaxstress.caches.builtin import VARIANTS
from tests.workflows.builders import SMALL, small_study

PAGE = (Path(__file__).parents[2] / "docs/guide/own-cache.md").read_text(encoding="utf-8")
DEFINITION, USE, TWIN = re.findall(r"```python\n(.*?)```", PAGE, re.DOTALL)


def test_the_walk_through_checks_and_trains_its_variant(tmp_path, monkeypatch):
    """A smoke test of training. The walk-through's own `check_variant` tests the variant."""
    (tmp_path / "my_file.py").write_text(DEFINITION)
    monkeypatch.syspath_prepend(tmp_path)
    small = replace(SMALL, sensors=("eda",), steps=20, validation_share=0.0)
    monkeypatch.setattr(jaxstress, "Settings", lambda cache: replace(small, cache=cache))
    monkeypatch.setattr(jaxstress, "simulate", small_study)

    names = {}
    exec(USE, names)

    run = names["run"]
    assert VARIANTS[run.settings.cache] is names["Mine"]
    assert {VARIANTS[name] for name in re.findall(r"--cache (\S+:\w+)", PAGE)} == {names["Mine"]}
    assert np.isfinite(run.predictions.p_stress).all()
