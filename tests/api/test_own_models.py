"""A user's own network, predictor or estimator goes through the same door as a built-in one."""

import json
import re
import sys
from dataclasses import replace

import flax.linen
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from sklearn.ensemble import RandomForestClassifier
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.neighbors import KNeighborsClassifier
from sklearn.pipeline import Pipeline, make_pipeline

from jaxstress import (
    InputError,
    InputWarning,
    Settings,
    check_network,
    extract_features,
    load_model,
    loso,
    nn,
    train,
)
from jaxstress.cli.experiments import Loso
from jaxstress.cli.options import parse
from jaxstress.cli.studies import Features
from jaxstress.settings.flat import resolve_defaults
from tests.cli.builders import call, e4_export, write_study
from tests.workflows.builders import rated_study, small_study
from tests.workflows.builders_saved import only, visitor

SHARED = Settings(sensors="eda,temp", explain=False)


class Smoothed(nn.Network):
    hidden: int = 3

    def init_cache(self):
        return jnp.zeros(self.hidden)

    def remember(self, cache, inputs, present):
        return cache / 2 + flax.linen.Dense(self.hidden, False)(self.scale(inputs, present))

    @flax.linen.compact
    def step(self, cache, inputs, present):
        cache = self.remember(cache, inputs, present)
        return cache, nn.Output(flax.linen.Dense(self.classes)(cache[: self.hidden]))


class Grows(Smoothed):
    def remember(self, cache, *one):
        return jnp.append(super().remember(cache[:3], *one), 0)


class Unscaled(Smoothed):
    def scale(self, inputs, present):
        return inputs


class HearsAbsentSensors(Smoothed):
    def scale(self, inputs, present):
        return jnp.nan_to_num(inputs) * present.any()


class Counts(Smoothed):
    def remember(self, *arguments):
        return super().remember(*arguments) + 1


class Understates(Smoothed):
    reach = 2


class Peeks(Smoothed):
    def parallel(self, inputs, present, noise):
        return nn.Output(super().parallel(inputs, present, noise).logits[:, ::-1])


@pytest.mark.parametrize(
    ("network", "laws"),
    [
        (Grows, ["fixed shapes"]),
        (Unscaled, ["finite outputs", "absence", "training"]),
        (HearsAbsentSensors, ["absence"]),
        (Counts, ["absence"]),
        (Understates, ["reach"]),
        (Peeks, ["streaming", "causality", "absence"]),
    ],
)
def test_a_broken_network_is_told_which_laws_it_breaks(network, laws):
    with pytest.raises(InputError) as caught:
        check_network(network)
    assert re.findall(r"\[([a-z ]+)\] ", str(caught.value)) == laws


def test_a_networks_sizes_are_its_own_defaults_until_they_are_chosen():
    assert check_network(Smoothed) is None
    assert resolve_defaults(replace(Settings(), model=Smoothed)).hidden == 3
    assert resolve_defaults(replace(Settings(model=Smoothed), model="bcsa")).hidden == 32
    run = loso(small_study(), replace(SHARED, model=Smoothed, hidden=5, steps=40))
    columns = extract_features(visitor(), SHARED).columns[4:]
    assert run.parameters == 5 * len(columns) + 5 * 2 + 2
    assert run.metrics["balanced_accuracy"].mean > 0.6


NETWORK_FILE = """
import flax.linen, jax.numpy as jnp
from jaxstress import nn
open("imported", "w").close()
class Mine(nn.Memoryless):
    hidden: int = 7
    @flax.linen.compact
    def decide(self, sensors, present, noise):
        hidden = flax.linen.Dense(self.hidden)(jnp.concatenate(sensors, 1))
        return nn.Output(flax.linen.Dense(self.classes)(hidden))
"""


def test_a_saved_model_imports_a_users_file_only_if_it_is_named_again(
    tmp_path, monkeypatch, capsys
):
    monkeypatch.chdir(tmp_path)
    write_study(tmp_path, [only(each, "wrist_eda", "wrist_temp") for each in small_study()])
    (tmp_path / "mine.py").write_text(NETWORK_FILE)
    (tmp_path / "new.zip").write_bytes(e4_export(visitor()))
    assert call("train", "study.csv", "--model", "mine.py:Mine", "--steps", 5, "--out", "M") == 0
    assert json.loads((tmp_path / "M/model.json").read_text())["settings"]["hidden"] == 7
    (tmp_path / "imported").unlink()
    del sys.modules[str((tmp_path / "mine.py").resolve())]
    assert call("predict", "M", "new.zip", "--out", "p.csv") == 2
    assert "--trust" in capsys.readouterr().err
    with pytest.raises(InputError, match="outside"):
        load_model("M", trust=[Smoothed])
    assert not (tmp_path / "imported").exists()
    assert call("predict", "--trust", "a:B,mine.py:Mine", "M", "new.zip", "--out", "p.csv") == 0
    assert pd.read_csv("p.csv").p_stress.between(0, 1).all()


@pytest.mark.parametrize("wrap", [lambda each: each, make_pipeline])
def test_an_estimator_equal_to_the_built_in_one_gives_its_predictions(wrap, tmp_path):
    expected = loso(small_study(), replace(SHARED, model="logistic")).predictions
    for _ in range(2):  # an equal object is the same job
        model = wrap(LogisticRegression(C=0.1, max_iter=1000))
        run = loso(small_study(), replace(SHARED, model=model), out=tmp_path)
        pd.testing.assert_frame_equal(run.predictions, expected)
    with pytest.raises(InputError, match="other settings"):
        loso(small_study(), replace(SHARED, model=wrap(LogisticRegression())), out=tmp_path)


def test_settings_keep_an_estimator_as_it_was_and_seed_it():
    forest = RandomForestClassifier(3, max_depth=2)
    settings = replace(SHARED, model=forest)
    first = loso(small_study(), settings).predictions.p_stress
    forest.set_params(n_estimators=1)
    np.testing.assert_array_equal(loso(small_study(), settings).predictions.p_stress, first)
    assert (loso(small_study(), replace(settings, seed=1)).predictions.p_stress != first).any()


def test_a_regressor_predicts_the_index_and_a_classifier_does_not():
    index = replace(SHARED, task="qsi", model=Ridge(100))
    run = loso(rated_study(), index)
    assert run.metrics["mae"] == run.controls["ridge"]["mae"]
    with pytest.raises(InputError, match="only classifies"):
        loso("nowhere", replace(index, model=KNeighborsClassifier))


@pytest.mark.parametrize(
    ("choices", "message"),
    [
        ({"model": KNeighborsClassifier}, "class_balance has no effect"),
        ({"model": "logistic", "heads": 3, "cache": "nonsense"}, "no use for .*cache, heads"),
    ],
)
def test_a_choice_that_has_no_effect_is_named(choices, message):
    with pytest.warns(InputWarning, match=message):
        run = loso(small_study(), replace(SHARED, **choices))
    assert run.warnings


@pytest.mark.parametrize("model", [dict, Pipeline, "json:loads", Smoothed(2, (1,))])
def test_what_is_no_model_is_refused(model):
    with pytest.raises(InputError, match="A model must be"):
        loso("nowhere", Settings(model=model))


def test_a_value_taken_from_a_runs_settings_counts_as_chosen():
    used = resolve_defaults(Settings())
    assert resolve_defaults(Settings(model="attx", steps=used.steps)).steps == 100
    assert resolve_defaults(replace(Settings(), model="attx")).steps == 800


def test_a_field_that_is_no_whole_number_is_left_alone_and_a_bad_default_fails_early():
    class Layers(Smoothed):
        heads: tuple = (4, 2)

    class Short(Smoothed):
        context: int = 1

    assert train(small_study(), replace(SHARED, model=Layers, steps=1)).network.heads == (4, 2)
    with pytest.raises(InputError, match="context must be at least 2"):
        loso("nowhere", Settings(model=Short))


def test_defaults_of_a_config_file_follow_the_flags(tmp_path):
    (tmp_path / "my.toml").write_text("batch = 5")
    config = ["--config", str(tmp_path / "my.toml")]
    settings = parse("loso", Loso, [*config, "--model", "attx"]).settings
    settings = resolve_defaults(settings)
    assert (settings.batch, settings.steps, settings.window) == (5, 800, 10)
    flags = [*config, "--features", "raw", "data", "--out", "f.csv"]
    settings = parse("features", Features, flags).settings
    assert resolve_defaults(settings).window == 10


def test_a_network_that_trains_to_nan_is_not_saved(tmp_path):
    with pytest.raises(InputError, match="check_network"):
        train(small_study(), replace(SHARED, model=Unscaled, steps=2), out=tmp_path / "M")
    assert not (tmp_path / "M").exists()


class Drops(Smoothed):
    def remember(self, *arguments):
        dropout = flax.linen.Dropout(0.5, deterministic=not self.has_rng("dropout"))
        return dropout(super().remember(*arguments))


@pytest.mark.parametrize(("network", "noise"), [(Drops, nn.Noise()), (Peeks, nn.Noise(1.0))])
def test_dropout_reaches_a_step_and_input_noise_reaches_any_parallel(network, noise):
    network, inputs = network(2, (3,)), np.ones((2, 4, 3), np.float32)
    variables = network.init(jax.random.key(0), inputs)

    def logits(seed, noise):
        rngs = {"dropout": jax.random.key(seed)}
        return network.apply(variables, inputs, noise=noise, rngs=rngs).logits

    assert (logits(1, noise) != logits(2, noise)).any()
    assert (logits(1, None) == logits(2, None)).all()
