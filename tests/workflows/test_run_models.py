"""A run's models and its folder, predictions from elsewhere, and weights trained by hand."""

from dataclasses import fields, replace

import jax
import numpy as np
import pandas as pd
import pytest

import jaxstress
from jaxstress import InputError, Model, Run, Settings, caches, load_run, nn, score, training
from jaxstress.storage.text_files import to_json_types
from tests.released.stored import V1, V2, read_json
from tests.workflows.builders import SMALL, small_run, small_study

pytestmark = pytest.mark.filterwarnings("ignore::jaxstress.InputWarning")

LINEAR = Settings(sensors="temp", model="logistic")


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    folder = tmp_path_factory.mktemp("run")
    return jaxstress.loso(small_study(), SMALL, out=folder), folder


def test_a_run_opens_as_it_was(stored):
    run, opened = stored[0], load_run(stored[1])
    for name in (each.name for each in fields(Run) if each.name != "models"):
        one, other = getattr(run, name), getattr(opened, name)
        if isinstance(one, pd.DataFrame) and len(one):
            pd.testing.assert_frame_equal(other, one, check_dtype=False, atol=1e-6, obj=name)
        else:
            assert to_json_types(other) == to_json_types(one), name
    assert (
        opened.controls["clock"]["accuracy"].by_subject
        == run.controls["clock"]["accuracy"].by_subject
    )
    assert (opened.verdicts, repr(opened)) == (run.verdicts, repr(run))


def test_a_folds_model_gives_its_predictions_and_knows_whom_it_saw(stored, tmp_path):
    run, (_, second, *_) = stored[0], small_study()
    load_run(stored[1]).model(second.subject).save(tmp_path)
    assert jaxstress.load_model(tmp_path).digest() == run.model(1).digest() != run.model(0).digest()
    wanted = run.timeline[run.timeline.subject == second.subject].p_stress
    trusting = jaxstress.load_model(tmp_path).with_thresholds({"unfamiliar_z": np.inf})
    np.testing.assert_allclose(jaxstress.predict(trusting, second).p_stress, wanted, atol=1e-4)
    new, seen = (replace(small_study(), loaders=[small_study().loaders[n]]) for n in (1, 0))
    assert jaxstress.evaluate(tmp_path, new).subjects.index == [second.subject]
    with pytest.raises(InputError, match="trained on the samples"):
        jaxstress.evaluate(tmp_path, seen)
    with pytest.raises(InputError, match="no fold 'nobody'"):
        run.model("nobody")


def test_damaged_models_are_named(stored, tmp_path):
    for each in (path for path in stored[1].iterdir() if path.is_file()):
        content = each.read_bytes()
        (tmp_path / each.name).write_bytes(content[:-9] if each.suffix == ".npz" else content)
    with pytest.raises(InputError, match=r"models\.npz is damaged"):
        load_run(tmp_path)


@pytest.mark.parametrize("path", [*V1.rglob("results.json"), *V2.rglob("results.json")], ids=str)
@pytest.mark.draws
def test_a_released_run_opens_whole(path):
    run, results = load_run(path.parent), read_json(path)
    assert to_json_types(run.metrics) == results["metrics"] and run.protocol == results["protocol"]
    assert len(run.predictions) == run.subjects.slices.sum() and "control" in run._repr_html_()
    if old := results["explanation"]:
        assert run.explanation.sensor_importance["accuracy"] == old["sensor_importance"]
        assert run.explanation.feature_importance["probability"] == old["feature_importance"]
        assert run.plot("timeline").axes
    with pytest.raises(InputError, match="no models"):
        run.model(0)


def test_a_folder_never_decides_what_is_imported(tmp_path):
    from sklearn.naive_bayes import GaussianNB

    jaxstress.loso(small_study(), replace(LINEAR, model=GaussianNB), out=tmp_path)
    with pytest.raises(InputError, match="trust"):
        load_run(tmp_path)
    assert "GaussianNB" in repr(load_run(tmp_path, trust=[GaussianNB]))


def test_predictions_from_elsewhere_score_as_the_run_that_made_them(tmp_path):
    run = jaxstress.loso(small_study(), LINEAR, out=tmp_path / "ours")
    shuffled = run.predictions.sample(frac=1, random_state=0)
    forms = [tmp_path / "ours/predictions.csv", shuffled[["subject", "start_s", "p_stress"]]]
    forms += [
        run.timeline.filter(like="p_").to_numpy(),
        shuffled[["subject", "start_s", "predicted"]],
    ]
    saved = forms[1].rename(columns=str.title).to_csv(sep=";", decimal=",", index=False)
    (tmp_path / "saved.csv").write_text(f"From PyTorch\n{saved};;\n", encoding="utf-16")
    for form in [*forms, tmp_path / "saved.csv"]:
        found = score(form, small_study(), LINEAR)
        assert (
            found.metrics["macro_f1"] == run.metrics["macro_f1"] and found.controls == run.controls
        )
    score(forms[0], small_study(), LINEAR, out=tmp_path / "theirs")
    assert (jaxstress.compare(tmp_path / "ours", tmp_path / "theirs").difference == 0).all()
    page = (tmp_path / "theirs/report.html").read_text()
    assert "Predictions from elsewhere" in page and "No test slice was used" not in page
    assert load_run(tmp_path / "theirs").protocol == "external"


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (lambda rows: rows[1:], "1 labelled slices have no prediction"),
        (lambda rows: pd.concat([rows, rows[:1]]), "two slices"),
        (lambda rows: rows.assign(p_stress=rows.p_stress - 3), "softmax"),
        (lambda rows: rows.drop(columns="start_s"), "lacks 'start_s'"),
        (lambda rows: rows.filter(like="p_").to_numpy(), "shape"),
        (lambda rows: rows.assign(subject=rows.subject + "x"), "Name each subject as"),
        (lambda rows: rows[["subject", "start_s"]].assign(predicted="calm"), "'calm' is none"),
    ],
)
def test_predictions_that_do_not_fit_are_refused(spoil, words):
    with pytest.raises(InputError, match=words):
        score(spoil(small_run().predictions), small_study(), LINEAR)


def test_weights_of_ones_own_fit_become_a_model_that_streams_the_same(tmp_path):
    study = jaxstress.as_arrays(small_study(), Settings(sensors="temp"))
    network = nn.BCSA(2, study.widths, caches.Delta(8, 2, decay=0.5), nn.SoftVote, hidden=4)
    *_, last = small_study()
    fold = training.Fold((study.index.subject != last.subject).to_numpy(), jax.random.key(0))
    variables = jaxstress.jit(training.initialise, static_argnums=0)(network, study.data, fold)
    Model.from_variables(network, variables, study, fold.train).save(tmp_path)
    own = (each[~fold.train] for each in study.data[:2])
    wanted = jax.nn.softmax(nn.stream(network, variables, None, *own)[1].logits)[:, 1]
    np.testing.assert_allclose(jaxstress.predict(tmp_path, last).p_stress, wanted, atol=1e-4)
    assert last.subject not in jaxstress.load_model(tmp_path).provenance["subjects"]
    with pytest.raises(InputError, match="cannot stand for"):
        Model.from_variables(network.clone(hidden=8), variables, study)


def test_things_are_short_in_a_notebook_and_users_text_stays_text():
    recording = replace(next(iter(small_study())), subject="<b>")
    study = jaxstress.Study.of([replace(recording, stretches=())], "<b>")
    run = replace(small_run(), data=replace(small_run().data, name="<b>"))
    model = replace(run.model(0), provenance={"data": "<b>"})
    for each in (recording, study, run, model):
        assert len(repr(each)) < 120 and "<b>" in repr(each) and "<b>" not in each._repr_html_()
    assert study.plot()._repr_png_().startswith(b"\x89PNG")
