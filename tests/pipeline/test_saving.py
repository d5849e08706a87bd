import json
import os
import shutil
import subprocess
import sys
from dataclasses import asdict, replace
from pathlib import Path

import chex
import jax
import numpy as np
import pytest

from jaxstress import InputError, Model, Settings, load_model, train
from jaxstress.features.table import Sensor
from jaxstress.storage.model_folder import read_folder, write_folder
from tests.workflows.builders import SMALL, small_study
from tests.workflows.builders_saved import small_model


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    """The folders of two models that differ in every weight."""
    folder, model = tmp_path_factory.mktemp("saved"), small_model()
    model.save(folder / "a")
    replace(model, variables=jax.tree.map(lambda leaf: leaf + 1, model.variables)).save(
        folder / "b"
    )
    return folder / "a", folder / "b"


def rewritten(source, folder, change):
    """A sound folder, as another version could have written it."""
    manifest, files = read_folder(source)
    change(manifest)
    write_folder(manifest, files, folder)
    return folder


def under_duress(job, saved, folder, prefix=()):
    command = [*prefix, sys.executable, "-m", "tests.storage.saver", job, *saved, folder]
    done = subprocess.run(command, cwd=Path(__file__).parents[2], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


def needs(*command):
    if not shutil.which(command[0]) or subprocess.run(command, capture_output=True).returncode:
        pytest.skip("needs user namespaces")


def test_a_model_comes_back_whole_from_an_awkward_path(tmp_path):
    model = replace(small_model(), untrained=("wrist_temp",))
    model.save(tmp_path / "my [é] model?")
    loaded = load_model((tmp_path / "my [é] model?").rename(tmp_path / "moved [2]"))
    chex.assert_trees_all_equal(loaded.variables, model.variables)
    for name in ("settings", "classes", "sensors", "provenance", "untrained"):
        assert getattr(loaded, name) == getattr(model, name)


@pytest.mark.parametrize(
    "changes", [{"cache": "encoder"}, {"cache": "int8", "predictor": "kalman", "modules": 2}]
)
def test_other_networks_of_one_sensor_come_back(changes, tmp_path):
    bare = Model(replace(SMALL, **changes), ("a", "b"), small_model().sensors[:1], {}, {})
    values = np.zeros((1, 1, len(bare.columns)), np.float32)
    inputs = (jax.random.key(0), values, np.ones((1, 1, 1), bool))
    shapes, rng = jax.eval_shape(bare.network.init, *inputs), np.random.default_rng(0)
    variables = jax.tree.map(lambda leaf: rng.normal(size=leaf.shape).astype(leaf.dtype), shapes)
    replace(bare, variables=variables).save(tmp_path)
    chex.assert_trees_all_equal(load_model(tmp_path).variables, variables)


def test_any_harm_to_any_file_is_reported(saved, tmp_path):
    folder = shutil.copytree(saved[0], tmp_path / "model")
    files = [each for each in folder.rglob("*") if each.is_file()]
    assert len(files) > 3
    for file in files:
        whole = file.read_bytes()
        # In the JSON it is a digit, so that the text still parses.
        middle = whole.index(b"0.25") + 2 if file.name == "model.json" else len(whole) // 2
        flipped = whole[:middle] + bytes([whole[middle] ^ 1]) + whole[middle + 1 :]
        for content in (flipped, whole[:middle], b"", None):
            file.unlink() if content is None else file.write_bytes(content)
            with pytest.raises(InputError, match="damaged"):
                load_model(folder)
        file.write_bytes(whole)


def test_what_is_newer_is_refused(saved, tmp_path):
    with pytest.raises(InputError, match=r"newer version \(colour\)"):
        load_model(rewritten(saved[0], tmp_path, lambda m: m["settings"].update(colour=1)))
    path = tmp_path / "model.json"
    path.write_text(json.dumps(json.loads(path.read_text()) | {"format": 2}))
    with pytest.raises(InputError, match=r"newer format 2.*Upgrade"):
        load_model(tmp_path)


def test_a_setting_that_every_release_saved_must_be_there(saved, tmp_path):
    with pytest.raises(InputError, match=r"damaged.*lacks the setting context"):
        load_model(rewritten(saved[0], tmp_path, lambda m: m["settings"].pop("context")))


def test_an_older_models_missing_settings_do_not_follow_todays_defaults(monkeypatch):
    older = Path(__file__).parents[1] / "released/v1/models/bcsa"
    stored = json.loads((older / "model.json").read_text())["settings"]
    # Loading fails here if a new setting is not in the table of added ones.
    added = {name: value for name, value in asdict(load_model(older).settings).items() if value}
    assert {name: added[name] for name in added.keys() - stored} == {
        "folds": 5,
        "split": "subject",
        "momentum": 0.9,
    }
    for name, value in {"folds": 9, "thresholds": ("skin_c=1",), "sequence_length": 64}.items():
        monkeypatch.setitem(Settings.__init__.__kwdefaults__, name, value)
    assert Settings().folds == 9
    assert {n: value for n, value in asdict(load_model(older).settings).items() if value} == added


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (
            lambda m: m["sensors"][1]["features"][0].update(unit=3),
            r"sensors\[1\].features\[0\].unit",
        ),
        (lambda m: m["sensors"][0].update(kind="nose"), "no known kind"),
        (lambda m: m.update(classes=[]), "no class"),
        (lambda m: m.pop("provenance"), "provenance must be a table"),
    ],
)
def test_a_wrong_part_of_a_description_is_named(change, message, saved, tmp_path):
    with pytest.raises(InputError, match=f"damaged.*{message}"):
        load_model(rewritten(saved[0], tmp_path, change))


def test_weights_of_another_shape_are_refused(saved, tmp_path):
    with pytest.raises(InputError, match="do not fit the network"):
        load_model(rewritten(saved[0], tmp_path, lambda m: m["settings"].update(hidden=9)))


def test_a_cache_is_imported_only_when_the_user_names_it(saved, tmp_path):
    code, mark = tmp_path / "mine.py", tmp_path / "imported"
    code.write_text(f"open({str(mark)!r}, 'w').close()\nfrom jaxstress.caches.score import Score")
    name = f"{code}:Score"
    folder = rewritten(saved[0], tmp_path / "model", lambda m: m["settings"].update(cache=name))
    with pytest.raises(InputError, match="--trust"):
        load_model(folder)
    assert not mark.exists()
    assert load_model(folder, trust=[name]).network == small_model().network


@pytest.mark.parametrize("place", ["", "model.json", "model.json/below"])
def test_an_unusable_place_is_refused_before_the_data_is_read(place, tmp_path):
    (tmp_path / "model.json").write_text('{"format": 1}')
    with pytest.raises(InputError, match=r"not a saved model|cannot be written"):
        train("nowhere", SMALL, out=tmp_path / place)
    assert [each.read_text() for each in tmp_path.iterdir()] == ['{"format": 1}']


def test_a_save_replaces_the_model_and_nothing_else(saved, tmp_path):
    folder = shutil.copytree(saved[1], tmp_path / "model")
    (folder / "notes.txt").write_text("mine")
    small_model().save(folder)
    assert load_model(folder).digest() == small_model().digest()
    assert sorted(each.name[:5] for each in folder.iterdir()) == ["model", "notes", "weigh"]


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_two_savers_killed_at_20_moments_leave_one_of_their_models(saved, tmp_path):
    under_duress("kill", saved, tmp_path)
    whole, copies = [load_model(each).digest() for each in saved], list(tmp_path.glob("kill-*"))
    assert len(copies) == 20
    assert all(load_model(each).digest() in whole for each in copies)
    untidy = next(each for each in copies if len(list(each.iterdir())) > 2)
    small_model().save(untidy)
    assert len(list(untidy.iterdir())) == 2


def test_a_full_disk_leaves_the_old_model(saved, tmp_path):
    mount = 'mount -t tmpfs -o size=256k none "$0" && exec "$@"'
    prefix = ["unshare", "-rm", "sh", "-c", mount, tmp_path]
    needs(*prefix, "true")
    assert "cannot be written: No space left" in under_duress("full", saved, tmp_path, prefix)


def test_an_unwritable_folder_keeps_the_old_model(saved, tmp_path):
    # Root may write anywhere, but not from a user namespace that maps no user.
    prefix = ["unshare", "-U"] if os.geteuid() == 0 else []
    needs(*prefix, "true")
    assert "Permission denied" in under_duress("unwritable", saved, tmp_path, prefix)


@pytest.mark.parametrize(
    ("own", "given", "matched"),
    [
        ("wrist_eda wrist_bvp", "wrist_eda", {"wrist_eda": "wrist_eda"}),
        ("wrist_eda wrist_bvp", "eda", {"eda": "wrist_eda"}),
        ("eda", "wrist_eda", {"wrist_eda": "eda"}),
        ("wrist_eda", "chest_eda", {}),
        ("wrist_eda", "eda wrist_eda", {"wrist_eda": "wrist_eda"}),
        ("wrist_eda chest_eda", "eda", {}),
        ("eda", "wrist_eda chest_eda", {}),
        ("neck_emg", "shoulder_emg", {}),
    ],
)
def test_sensors_match_only_where_there_is_no_doubt(own, given, matched):
    model = Model(SMALL, (), tuple(Sensor(name, name[-3:], ()) for name in own.split()), {}, {})
    kinds = {name: name[-3:] for name in given.split()}
    assert model.match(kinds, partly=True) == matched
    if len(matched) < len(kinds):
        with pytest.raises(InputError, match=f"{given.split()[0]}.*knows {own.split()[0]}"):
            model.match(kinds)


def test_fine_tuning_trusts_the_own_code_that_its_settings_name(saved, tmp_path):
    code = tmp_path / "mine.py"
    code.write_text(
        "from jaxstress.caches.score import Score\n"
        "from jaxstress.features.sets import Streamed\n"
        "from jaxstress.nn.bcsa import PREDICTORS\n"
        "Vote = PREDICTORS['logit-vote']"
    )
    own = {"cache": "Score", "features": "Streamed", "predictor": "Vote"}
    stored = {setting: f"moved_since:{name}" for setting, name in own.items()}
    folder = rewritten(saved[0], tmp_path / "model", lambda m: m["settings"].update(stored))
    named = {setting: f"{code}:{name}" for setting, name in own.items()}
    settings = replace(SMALL, start_from=folder, fine_tune_steps=2, fine_tune_learning_rate=0)
    with pytest.raises(InputError, match="with --cache for loso and train"):
        train(small_study(), replace(settings, **named | {"cache": "score"}))
    tuned = train(small_study(), replace(settings, **named))
    assert tuned.settings.cache == named["cache"]
    chex.assert_trees_all_close(tuned.variables["params"], small_model().variables["params"])
