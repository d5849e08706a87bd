import sys
from dataclasses import dataclass

import jax
import pytest
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

from jaxstress import InputError
from jaxstress.caches.builtin import VARIANTS
from jaxstress.caches.kv import KV
from jaxstress.models import MODELS
from jaxstress.registry import find_own

SOURCE = "from jaxstress.caches.kv import KV\nclass Mine(KV):\n    mark = {!r}\n"


@pytest.mark.parametrize("name", VARIANTS)
def test_names_of_the_table_round_trip(name):
    assert VARIANTS.name_of(VARIANTS[name]) == name


def test_a_module_is_found_in_the_current_folder(tmp_path, monkeypatch):
    (tmp_path / "nearby_cache.py").write_text(SOURCE.format("nearby"))
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", [entry for entry in sys.path if entry not in ("", ".")])
    before = list(sys.path)
    loaded = VARIANTS["nearby_cache:Mine"]
    assert (loaded.mark, VARIANTS.name_of(loaded), sys.path) == (
        "nearby",
        "nearby_cache:Mine",
        before,
    )


def test_files_of_one_name_in_two_folders_stay_apart(tmp_path, monkeypatch):
    for mark in "ab":
        path = tmp_path / mark / "mine.py"
        path.parent.mkdir()
        path.write_text(SOURCE.format(mark))
        monkeypatch.chdir(path.parent)
        loaded = VARIANTS["mine.py:Mine"]
        assert (loaded.mark, VARIANTS.name_of(loaded)) == (mark, f"{path.resolve()}:Mine")
        assert VARIANTS["mine.py:Mine"] is loaded


@pytest.mark.parametrize("decorate", [dataclass(frozen=True), lambda variant: variant])
def test_classes_of_one_name_share_neither_a_name_nor_a_program(decorate):
    def define(number):
        class Mine(KV):
            mark = number

        return decorate(Mine)

    classes = [define(1), define(2)]
    names = [VARIANTS.name_of(variant) for variant in classes]
    assert [VARIANTS[name] for name in names] == classes
    assert [VARIANTS.name_of(variant) for variant in classes] == names
    program = jax.jit(lambda variant: variant.mark, static_argnums=0)
    assert [program(variant(8, 2, 3)) for variant in classes] == [1, 2]


def test_an_object_that_cannot_be_pickled_gets_a_name():
    estimator = make_pipeline(FunctionTransformer(lambda values: 2 * values), LogisticRegression())
    assert find_own("model", MODELS.name_of(estimator))[0].func(1) == 2


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("scor", "Did you mean score.*Choose from: score"),
        ("json:", "module:Name"),
        ("no_such_cache:Mine", "No module named"),
        ("absent.py:Mine", "No such file"),
        ("faulty.py:Mine", "SyntaxError"),
        ("exits.py:Mine", "SystemExit"),
        ("json:Mine", "has no Mine"),
        ("json:loads", "must subclass Variant"),
        ("jaxstress.caches.protocol:Variant", "define init and step"),
    ],
)
def test_a_bad_name_says_what_is_wrong(name, message, tmp_path, monkeypatch):
    (tmp_path / "faulty.py").write_text("class Mine(")
    (tmp_path / "exits.py").write_text("raise SystemExit(2)")
    monkeypatch.chdir(tmp_path)
    for _ in range(2):  # a failed import must leave nothing behind
        with pytest.raises(InputError, match=message):
            VARIANTS[name]
