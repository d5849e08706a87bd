"""`loso` with a user's own loss, optimiser or fit, and what it tells of its progress."""

from dataclasses import replace
from functools import partial

import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest

import jaxstress
from jaxstress import InputError, Settings, loso, sweep, training
from jaxstress.training.devices import Devices
from tests.workflows.builders import SMALL, small_study

PLAIN = replace(SMALL, explain=False)
TOWARDS = 1


def always_say(output, batch):
    """A loss that teaches one class, which a global variable names."""
    return training.cross_entropy(output, batch._replace(targets=0 * batch.targets + TOWARDS))


@pytest.fixture
def compiled(monkeypatch):
    """The names of the functions that were compiled."""
    names, real = [], Devices._compile

    def watched(self, function, *rest):
        names.append(function.func.__name__)
        return real(self, function, *rest)

    monkeypatch.setattr(Devices, "_compile", watched)
    return names


def test_the_defaults_given_as_ones_own_train_the_default_run(tmp_path):
    settings = replace(PLAIN, weight_decay=0.0, momentum=0.9)
    run = loso(
        small_study(), settings, loss=training.cross_entropy, optimiser=optax.adam, out=tmp_path
    )
    usual = loso(small_study(), settings)
    np.testing.assert_allclose(run.predictions.p_stress, usual.predictions.p_stress, atol=1e-3)
    assert run.controls == usual.controls and run.own == ("loss", "optimiser")
    assert run.model(0).provenance["own"] == ["loss", "optimiser"]
    methods = (tmp_path / "methods.md").read_text()
    assert "We wrote its loss" in methods and "AdamW" not in methods and "momentum" not in methods


def test_the_training_curve_follows_an_own_loss():
    def raised(output, batch):
        return 100 + training.cross_entropy(output, batch)

    losses = loso(small_study(), PLAIN, loss=raised).curves.groupby("part").loss
    assert losses.min()["training"] > 100 and losses.max()["validation"] < 10


def test_a_changed_global_takes_effect_and_a_changed_rate_compiles_nothing(compiled, monkeypatch):
    settings = replace(PLAIN, validation_share=0.0, sensors=("temp",), cache="none")
    assert {*loso(small_study(), settings, loss=always_say).predictions.predicted} == {"stress"}
    compiled.clear()
    slower = loso(small_study(), replace(settings, learning_rate=1e-5), loss=always_say)
    assert not compiled and slower.predictions.p_stress.mean() < 0.9
    monkeypatch.setitem(globals(), "TOWARDS", 0)
    assert {*loso(small_study(), settings, loss=always_say).predictions.predicted} == {"non-stress"}


def test_a_final_model_trains_with_an_own_loss_too():
    model = jaxstress.train(small_study(), replace(PLAIN, validation_share=0.0), loss=always_say)
    assert {*jaxstress.predict(model, small_study()).predicted.dropna()} == {"stress"}
    assert model.provenance["own"] == ["loss"]


def spy(network, variables, data, fold):
    """A fit that trains nothing, and leaves in the biases what it could see outside the fold."""
    outside = ~(fold.train | fold.validate)
    seen = (data.targets >= 0, data.present.any(1), jnp.isfinite(data.inputs).any(1))
    counts = jnp.stack([*((each & outside).sum() for each in seen), len(outside) - seen[2].sum()])
    params = variables["params"]
    return variables | {"params": params | {"bias": params["bias"].at[0, :4].set(counts)}}


def test_an_own_fit_sees_nothing_of_the_test_subject():
    run = loso(small_study(), PLAIN, fit=spy)
    unscored = len(run.timeline) - len(run.predictions)
    for subject, rows in run.timeline.groupby("subject"):
        labels, present, finite, blank = run.model(subject).variables["params"]["bias"][0, :4]
        others = unscored - (len(rows) - run.subjects.slices[subject])
        assert (labels, present, finite, blank) == (0, others, others, len(rows))


def test_a_run_that_its_callback_stopped_goes_on_with_the_same_fit_alone(tmp_path):
    def make_fit(rate):
        return partial(training.fit, optimiser=optax.adam(rate), steps=30, batch_size=8)

    def stop(update):
        if update.fold == 2:
            raise TimeoutError

    with pytest.raises(TimeoutError):
        loso(small_study(), PLAIN, fit=make_fit(1e-2), on_progress=stop, out=tmp_path)
    with pytest.raises(InputError, match="own training"):
        loso(small_study(), PLAIN, fit=make_fit(2e-2), out=tmp_path)
    told = []
    run = loso(small_study(), PLAIN, fit=make_fit(1e-2), on_progress=told.append, out=tmp_path)
    assert min(each.fold for each in told) == 2 and run.curves.fold.nunique() == len(run.subjects)
    assert run.metrics["balanced_accuracy"].mean > 0.6 and run.validation["accuracy"] > 0.6


def test_progress_tells_each_point_of_the_curves_once_and_in_order():
    told = []
    run = loso(small_study(), PLAIN, on_progress=told.append)
    updates = pd.DataFrame(told).set_index(["fold", "step"])
    curves = run.curves.pivot(index=["fold", "step"], columns="part", values="loss")
    assert all(own.step.is_monotonic_increasing for _, own in updates.reset_index().groupby("fold"))
    np.testing.assert_allclose(updates.sort_index()[["loss", "validation_loss"]], curves, rtol=1e-5)
    assert run.validation["loss"] == pytest.approx(
        curves.validation.groupby("fold").min().mean(), 1e-4
    )


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"fit": spy, "loss": always_say}, "has its own loss"),
        ({"optimiser": "adam"}, "cannot be a str"),
        ({"loss": lambda output, batch: output.logits}, "one number"),
        ({"loss": lambda output, batch: float(output.logits.sum())}, "traced by JAX"),
        ({"fit": lambda network, variables, *_: variables["params"]}, "must return"),
        ({"fit": spy, "settings": Settings(model="logistic")}, "no network"),
        ({"fit": spy, "settings": replace(PLAIN, swap_from="soft-vote")}, "whole recipe"),
    ],
)
def test_what_cannot_train_is_refused(options, words):
    with pytest.raises(InputError, match=words):
        loso(small_study(), **{"settings": PLAIN} | options)


def test_a_sweep_takes_a_dict_of_pythons_own_types():
    from sklearn.naive_bayes import GaussianNB

    plan = {"seeds": range(2), "settings": {"sensors": ("temp",)}}
    table = sweep(plan | {"compare": {"model": ("logistic", GaussianNB)}}, small_study())
    alone = loso(small_study(), Settings(sensors="temp", model=GaussianNB))
    assert [*table.seeds] == [2, 2] and "GaussianNB" in table.case[1]
    assert table.accuracy[1] == pytest.approx(alone.metrics["accuracy"].mean)
    with pytest.raises(InputError, match="validation_share"):
        print(alone.validation)
