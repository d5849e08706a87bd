import subprocess
import sys
from dataclasses import asdict, fields, replace
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxstress import InputError, Settings
from jaxstress.cli.experiments import Loso, Sweep
from jaxstress.cli.options import parse
from jaxstress.cli.studies import Inspect
from jaxstress.models import MODELS
from jaxstress.settings.files import settings_from
from jaxstress.settings.flat import resolve_defaults
from jaxstress.settings.resolve import (
    OF_WEIGHTS,
    adapt_to_study,
    model_of,
    select_binding,
    select_used,
)

FOLLOWING = {each.name for each in fields(Settings) if "usual" in each.metadata}


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"steps": 0}, "steps must be at least 1, not 0"),
        ({"steps": 10**8}, "steps must be at most 10,000,000"),
        ({"steps": 2.5}, "whole number"),
        ({"steps": True}, "whole number"),
        ({"weight_decay": float("nan")}, "a finite number"),
        ({"weight_decay": 10**400}, "weight_decay must be a"),
        ({"rate": "4"}, "rate must be a number, not '4'"),
        ({"pdf": 1}, "true or false"),
        ({"by": ["sex", 3]}, r"by\[1\] must be text"),
        ({"columns": "ch1"}, "NAME=KIND"),
        ({"model": {"a": 1}}, "must be text"),
        ({"sensors": 3}, "sensors must be a list"),
        ({"learning-rat": 1}, "Did you mean learning_rate"),
        ({"format": 2}, "Upgrade"),
        ({"format": "1"}, "format must be a whole number"),
    ],
)
def test_bad_settings_name_the_file_and_the_cause(values, message):
    with pytest.raises(InputError, match=f"my.toml.*{message}"):
        settings_from(values, "my.toml")


def test_spellings_of_one_setting_are_equal():
    spelled = settings_from({"look-back": 30, "sensors": "eda, bvp"}, "my.toml")
    assert spelled == Settings(look_back=30.0, sensors=("eda", "bvp"))


def test_numbers_of_numpy_and_odd_file_names_become_plain_values():
    settings = Settings(steps=np.int64(3), dropout=0, auxiliary=Path("caf\udce9"))
    assert repr((settings.steps, settings.dropout, settings.auxiliary)) == repr(
        (3, 0.0, "caf\udce9")
    )


def test_defaults_follow_the_model_and_chosen_values_do_not():
    attx = replace(Settings(steps=100), model="attx")
    used = resolve_defaults(attx)
    assert (used.steps, used.batch, used.features, used.window) == (100, 32, "waves", 10)
    assert resolve_defaults(replace(attx, model="bcsa")) == resolve_defaults(Settings())
    assert resolve_defaults(replace(used, model="bcsa")).features == "waves"
    index = resolve_defaults(Settings(task="qsi"))
    assert (index.weight_decay, resolve_defaults(Settings()).weight_decay) == (8, 6)


@given(
    st.sampled_from(list(MODELS)),
    st.sampled_from(list(MODELS)),
    st.sampled_from([None, "qsi"]),
    st.fixed_dictionaries(
        {}, optional={"steps": st.integers(1, 900), "dropout": st.floats(0, 0.9)}
    ),
)
def test_settings_do_not_depend_on_the_model_that_they_had_before(first, second, task, own):
    used = resolve_defaults(replace(Settings(model=first, task=task, **own), model=second))
    assert used == resolve_defaults(Settings(model=second, task=task, **own))
    assert own.items() <= asdict(used).items()
    assert [name for name, value in asdict(used).items() if value is None] == ["rate"]


def test_every_default_of_a_model_or_its_weights_is_for_a_setting_that_can_follow_it():
    for spec in MODELS.values():
        assert {*spec.defaults, *spec.index_defaults} <= FOLLOWING
    of_one_model = {name for name in OF_WEIGHTS if name.startswith("attx_")} | {"early_fusion"}
    assert set(OF_WEIGHTS) - FOLLOWING - of_one_model == {"model", "cache_options", "reference"}


def test_heads_must_divide_the_embedding():
    with pytest.raises(InputError, match=r"heads \(3\) must divide embed \(16\)"):
        model_of(Settings(heads=3))


def test_making_settings_imports_no_code_of_a_user(tmp_path):
    (code := tmp_path / "mine.py").write_text("raise SystemExit('imported')")
    settings = Settings(model=f"{code}:Net", features=f"{code}:Set")
    with pytest.raises(InputError, match="imported"):
        resolve_defaults(settings)


def test_only_settings_that_play_a_part_are_reported_and_bind_a_folder():
    used = select_used(Settings(model="svm", by="sex"))
    assert (used["features"], used["window"], used["by"]) == ("fusion-net", 60, ("sex",))
    assert not {"steps", "look_back", "folds", "explain", "pdf"} & used.keys()

    def binding(**own):
        return select_binding(asdict(resolve_defaults(Settings(model="svm", **own))))

    assert binding() == binding(steps=9, pdf=True, folds_per_device=2) != binding(seed=1)


def test_a_models_settings_for_another_study_keep_nothing_of_its_own_study():
    own = {"sensors": "eda", "rate": 4, "ignore": "fun", "split": "study", "pdf": True}
    trained = resolve_defaults(Settings(calibration=60, steps=7, exclude="usable=0.5", **own))
    wanted = Settings(calibration=60, steps=7, sensors="bvp", explain=False)
    assert adapt_to_study(trained, sensors="bvp") == resolve_defaults(wanted)


@pytest.mark.parametrize(
    ("flags", "changed"),
    [
        ("", {}),
        ("--sensors bvp --sensors=acc,eda", {"sensors": "bvp,acc,eda"}),
        ("--sensors=", {"sensors": ()}),
        ("--explain --seed 0", {"explain": True, "seed": 0}),
        ("--model attx --steps 300", {"model": "attx", "steps": 300}),
        ("--split None", {"split": "None"}),
    ],
)
def test_a_flag_replaces_the_files_value_even_with_a_default(flags, changed, tmp_path):
    (path := tmp_path / "my.toml").write_text("sensors = 'temp'\nexplain = false\nseed = 3")
    options = parse("loso", Loso, ["--config", str(path), *flags.split(), "a", "b"])
    assert options.settings == Settings(
        **{"sensors": "temp", "explain": False, "seed": 3} | changed
    )
    assert [*map(str, options.data)] == ["a", "b"]


def test_paths_and_spans_take_several_values():
    assert parse("inspect", Inspect, ["a", "--span", "1", "2"]).span == (1, 2)
    options = parse("sweep", Sweep, ["plan.toml", "--data", "a", "b", "--data", "c"])
    assert [str(path) for paths in options.data for path in paths] == ["a", "b", "c"]


def test_help_shows_the_real_defaults_and_loads_no_large_library():
    program = (
        "import atexit, sys; from jaxstress.cli.main import main;"
        "atexit.register(lambda: print({'jax', 'pydantic', 'sklearn'} & set(sys.modules)));"
        "main(['loso', '--help'])"
    )
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    text = " ".join(done.stdout.split())
    assert "Most AdamW steps per fold. (default: 100)" in text
    assert text.endswith("set()")
