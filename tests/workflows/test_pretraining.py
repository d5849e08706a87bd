"""Pretraining without labels, and fine-tuning any network."""

from dataclasses import replace
from functools import cache

import flax.linen
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxstress
from jaxstress import InputError, Settings, Study, nn, pretrain, simulate
from jaxstress.cli.main import main

pytestmark = pytest.mark.filterwarnings("ignore::jaxstress.InputWarning")


class Plain(nn.Network):
    """A user's own network, without embeddings."""

    def init_cache(self):
        return ()

    @flax.linen.compact
    def step(self, cache, inputs, present):
        hidden = jnp.tanh(
            flax.linen.Dense(2 * len(inputs), name="body")(self.scale(inputs, present))
        )
        return cache, nn.Output(flax.linen.Dense(self.classes, name="head")(hidden))


OWN = Settings(model=Plain, sensors="eda,temp", steps=60, learning_rate=1e-2)


@cache
def people():
    return [*simulate(5, minutes=12, seed=7)]


def unlabelled(*own):
    return Study.of([replace(each, stretches=()) for each in own or people()[:2]], "field")


@cache
def pretrained(pretext="forecast"):
    return pretrain(unlabelled(), OWN, pretext=pretext)


@pytest.mark.parametrize("pretext", ["forecast", "masked"])
def test_each_pretext_is_learned_and_labels_change_nothing(pretext):
    losses = pretrained(pretext).provenance["losses"]
    assert np.mean(losses[-5:]) < 0.9 * np.mean(losses[:3])
    labelled = pretrain(Study.of(people()[:2], "field"), OWN, pretext=pretext)
    assert labelled.digest() == pretrained(pretext).digest()


def test_fine_tuning_any_network_keeps_its_body_and_draws_a_new_head(tmp_path):
    start, lab = pretrained(), Study.of(people()[2:], "lab")
    start.save(tmp_path)
    frozen = Settings(model=Plain, start_from=tmp_path, fine_tune_learning_rate=0)
    first = jaxstress.train(lab, frozen)
    np.testing.assert_equal(first.variables["params"]["body"], start.variables["params"]["body"])
    np.testing.assert_equal(first.variables["scaler"], start.variables["scaler"])
    assert "stress" in first.classes and first.settings.fine_tune_steps == 150
    second = jaxstress.train(lab, replace(frozen, start_from=first, seed=1))
    np.testing.assert_equal(second.variables, first.variables)
    assert {*second.trained_on["field"]} == {each.subject for each in people()[:2]}
    with pytest.raises(InputError, match="Only BCSA can change sensors"):
        jaxstress.train(lab, replace(frozen, sensors=("eda",)))


def test_a_fine_tuned_run_tells_what_its_model_had_seen(tmp_path):
    settings = Settings(model=Plain, start_from=pretrained(), steps=9, explain=False)
    with pytest.warns(jaxstress.InputWarning, match="does not use steps"):
        jaxstress.loso(Study.of(people()[2:], "lab"), settings, out=tmp_path)
    for name in ("methods.md", "report.html"):
        assert "pretrained without labels (forecast) on field" in (tmp_path / name).read_text()


def test_nobody_seen_in_pretraining_is_tested():
    settings = Settings(start_from=pretrained())
    with pytest.raises(InputError, match="trained on the samples of 1 of these"):
        jaxstress.loso(Study.of([replace(people()[1], subject="new"), *people()[2:]]), settings)
    later = Study.of(
        [replace(people()[2], subject=people()[0].subject, origin=None), *people()[3:]], "field"
    )
    with pytest.raises(InputError, match="pretrained on 1 of these subjects"):
        jaxstress.loso(later, settings)
    assert len(jaxstress.loso(later, replace(settings, namesakes="different")).subjects) == 3


def test_a_pretrained_model_decides_nothing():
    for use in (jaxstress.predict, jaxstress.evaluate):
        with pytest.raises(InputError, match="decides nothing yet"):
            use(pretrained(), people()[3])
    with pytest.raises(InputError, match="decides nothing yet"):
        jaxstress.Detector(pretrained(), {})


def test_one_sensor_cannot_be_masked():
    with pytest.raises(InputError, match="nothing to tell"):
        pretrain(unlabelled(), replace(OWN, sensors=("temp",)), pretext="masked")


def test_the_command_takes_a_bare_recording_and_carries_the_cache(tmp_path, capsys):
    skin = people()[0].signals["wrist_temp"].values
    np.savetxt(tmp_path / "skin.csv", skin, header="temp", comments="")
    options = "--rate 4 --steps 30 --cache scales --carry-cache --batch 2"
    assert (
        main(
            ["pretrain", str(tmp_path / "skin.csv"), "--out", str(tmp_path / "m"), *options.split()]
        )
        == 0
    )
    assert "--start-from" in capsys.readouterr().out
    assert repr(jaxstress.load_model(tmp_path / "m")).startswith(
        "<Model: bcsa pretrained by forecast"
    )


def test_weights_from_a_loss_of_ones_own_serve_as_a_start():
    study = jaxstress.as_arrays(unlabelled(), Settings(sensors="eda,temp"))
    assert study.classes == () and (study.data.targets == -1).all()
    network = Plain(classes=3, widths=study.widths)
    variables = network.init(jax.random.key(0), study.data.inputs[None])
    start = jaxstress.Model.from_variables(network, variables, study)
    tuned = jaxstress.train(people()[3], Settings(start_from=start, fine_tune_learning_rate=0))
    np.testing.assert_array_equal(
        tuned.variables["params"]["body"]["kernel"], variables["params"]["body"]["kernel"]
    )
