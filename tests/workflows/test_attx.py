import json
from dataclasses import replace
from functools import cache

import jax
import numpy as np
import pytest

from jaxstress import InputError, Settings, Study, jit, load_model, loso, predict, train
from jaxstress.cli.printing import print_run
from jaxstress.experiment import folds
from jaxstress.features.waves import Raw
from jaxstress.live.sources import replay
from jaxstress.nn.network import variable_shapes
from jaxstress.pipeline.featurise import build_table
from jaxstress.settings.resolve import resolve
from jaxstress.training.learner import Outcome
from jaxstress.training.runner import Runner
from jaxstress.workflows.output import OutFolder
from tests.live.builders import assert_same, detector_for
from tests.workflows.builders import problem_of, small_study, trials_in

TINY = Settings(
    model="attx", sensors=("bvp", "eda"), raw_rate=16, attx_width=0.125, steps=80, batch=16
)
SEARCH = replace(TINY, sensors=("wrist",), attx_type="search", validation_share=0.25)
BVP, EDA, TEMP = "wrist_bvp", "wrist_eda", "wrist_temp"
pytestmark = pytest.mark.filterwarnings("ignore:.*leaves out.*wrist_acc")


def test_a_reduced_run_learns_and_says_that_it_is_reduced(tmp_path, capsys):
    run = loso(small_study(), TINY, out=tmp_path)
    print_run(run, tmp_path)
    assert run.metrics["auroc"].mean > 0.7
    for text in (capsys.readouterr().out, (tmp_path / "report.html").read_text()):
        assert "attx (reduced: 16 Hz, width 0.125)" in text
    assert replace(TINY, raw_rate=256, attx_width=1).model_title == "attx"


@cache
def tiny_model():
    return train(small_study(), TINY)


def test_a_saved_model_predicts_as_the_trained_one_with_any_of_its_sensors(tmp_path):
    model, recording = tiny_model(), next(iter(small_study()))
    model.save(tmp_path)
    assert len(model.columns) < 100
    both, alone = predict(model, recording), predict(tmp_path, recording, sensors=["eda"])
    assert both.equals(predict(tmp_path, recording))
    assert alone["p_stress"].notna().all()
    assert not np.allclose(alone["p_stress"], both["p_stress"])


@pytest.mark.parametrize("native", [False, True])
def test_live_it_decides_from_samples_as_predict_does(native):
    model, worn = tiny_model(), next(iter(small_study()))
    worn = replace(worn, signals={name: worn.signals[name] for name in model.kinds})
    decisions = list(
        replay(detector_for(model, worn, native=native), worn.signals, 0, worn.duration_s)
    )
    assert_same(decisions, predict(model, worn))


def test_on_samples_it_is_the_network_on_the_raw_features_rows():
    model, worn = tiny_model(), next(iter(small_study()))
    rows = build_table(Study.of([worn]), Raw(raw_rate=16), TINY.sensors)
    scalers = [np.repeat(model.variables["waves"][name], 160, 1) for name in model.kinds]
    scaler = dict(zip(("mean", "gain"), np.hstack(scalers), strict=True))
    network = resolve(replace(TINY, features="raw")).model.network(rows.sensors, 2)
    variables = model.variables | {"scaler": {"scaler": scaler}}
    logits = jit(network.apply)(variables, rows.model_values()[None], rows.present[None]).logits
    found = predict(model, worn, thresholds="unfamiliar_z=inf").p_stress
    np.testing.assert_allclose(found, jax.nn.softmax(logits)[0, :, 1], atol=1e-4)


@pytest.mark.parametrize("given", [{"calibration": 30}, {"paper_protocol": "signal-z-scores"}])
def test_a_baseline_brings_the_raw_features(given):
    assert resolve(replace(TINY, **given)).model.features == "raw"


@cache
def zero_weights(network):
    return jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), variable_shapes(network))


@pytest.fixture
def tried(monkeypatch):
    """No training: even folds do best if EDA and temperature send, and odd ones if BVP does."""
    seen = []

    def scripted(self, table, trials):
        for trial in trials:
            senders = trial.model.attx_type
            seen.append((trial.fold, len(table.sensors), senders))
            loss = len(set(senders.split(",")) ^ ({BVP} if trial.fold % 2 else {EDA, TEMP}))
            weights = zero_weights(trial.model.network(table.sensors, 2))
            stress = np.full((trial.test.sum(), 1), 0.1 * (1 + loss))
            yield Outcome.of(table, trial, np.hstack([1 - stress, stress]), {"loss": loss}, weights)

    monkeypatch.setattr(Runner, "__call__", scripted)
    return seen


def test_each_fold_searches_greedily_and_records_its_choice(tried, tmp_path):
    run = loso(small_study(), SEARCH, out=tmp_path)
    pairs = [(2, BVP), (2, f"{BVP},{EDA}"), (2, EDA)]
    assert [each[1:] for each in tried if each[0] == 0] == [*pairs, (3, EDA), (3, f"{EDA},{TEMP}")]
    assert [each[1:] for each in tried if each[0] == 1] == [*pairs, (3, BVP), (3, f"{BVP},{TEMP}")]
    subjects = json.loads((tmp_path / "results.json").read_text())["subjects"].values()
    assert [each["chosen_attx_type"] for each in subjects][:2] == [f"{EDA},{TEMP}", BVP]
    np.testing.assert_allclose(run.predictions["p_stress"], 0.1, 1e-6)
    assert f"{EDA},{TEMP} in 3; {BVP} in 2." in (tmp_path / "report.html").read_text()


def test_checkpoints_give_the_same_choice_without_training(tried, tmp_path):
    problem = problem_of(small_study(), SEARCH)

    def choices():
        learner = OutFolder(tmp_path).add_checkpoints(
            folds.AnyLearner(), problem, [resolve(SEARCH)]
        )
        outcomes = folds.run_trials(problem.table, trials_in(problem, SEARCH), learner)
        return [outcome.chosen for outcome in outcomes]

    first = choices()
    tried.clear()
    assert choices() == first
    assert first[1] == {"attx_type": BVP}
    assert not tried


def test_a_saved_model_holds_the_choice(tried, tmp_path):
    train(small_study(), SEARCH, out=tmp_path)
    model = load_model(tmp_path)
    assert model.settings.attx_type == f"{EDA},{TEMP}"
    assert model.network.senders == (1, 2)


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"attx_type": "search"}, "--validation-share"),
        ({"features": "jaxstress"}, "needs the waves or raw"),
        ({"features": "waves", "calibration": 30}, "only on the raw features"),
        ({"model": "bcsa", "features": "samples"}, "no other network takes them"),
        ({"attx_stages": "4"}, "no attx_stages '4'"),
        ({"attx_fusion": "score", "branch_loss_weight": 0}, "--branch-loss-weight"),
        ({"window": 300, "raw_rate": 64}, "the limit is 5,120"),
    ],
)
def test_bad_settings_are_refused_before_any_data_is_read(values, message):
    with pytest.raises(InputError, match=message):
        loso("nowhere", replace(TINY, **values))
