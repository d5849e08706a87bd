"""Late fusion, DANN and z-scores from end to end. All share one compiled training program."""

import json
from dataclasses import replace
from functools import cache

import numpy as np
import pytest

import jaxstress
from jaxstress import InputError, Settings, loso, measure_baseline, predict
from jaxstress.cli.printing import print_run
from jaxstress.experiment import embeddings
from jaxstress.experiment.folds import AnyLearner
from tests.live.builders import assert_same, detector_for, recording
from tests.workflows.builders import SMALL, problem_of, small_study, trials_in

pytestmark = pytest.mark.filterwarnings("ignore::jaxstress.InputWarning")
SHARED = {"model": "late-fusion", "sensors": ["eda", "temp"], "calibration": 30, "steps": 100}


@cache
def z_scoring_model():
    settings = Settings(**SHARED, dann=1, calibration_method="z-score")
    return jaxstress.train(small_study(), settings)


def test_a_sweep_reports_identification_beside_the_worst_fold(tmp_path):
    lines = [f"{name} = {json.dumps(value)}" for name, value in SHARED.items()]
    plan = tmp_path / "plan.toml"
    plan.write_text("\n".join(["[settings]", *lines, "[compare]", "dann = [1e-9, 30]"]))
    table = jaxstress.sweep(plan, small_study(), out=tmp_path / "out")
    weak, strong = table.itertuples()
    assert weak.accuracy > weak.majority_control
    assert weak.identification_chance == pytest.approx(1 / 3)
    assert weak.identification > weak.identification_chance

    results = json.loads((tmp_path / "out/30/seed-0/results.json").read_text())
    assert results["identification"]["accuracy"] == strong.identification
    assert (
        results["subjects"][results["worst_subjects"]["accuracy"]]["accuracy"]
        == strong.worst_accuracy
    )
    page = (tmp_path / "out/30/seed-0/report.html").read_text()
    assert f"Subject identification</span><strong>{strong.identification:.3f}" in page


def test_dann_unlearns_a_feature_that_only_tells_who_a_person_is():
    # At the default rate, on so few slices, the sizes of weights are mostly noise.
    settings = Settings(**SHARED, learning_rate=3e-3)
    problem = problem_of(small_study(), settings)
    values = np.random.default_rng(0).normal(0, 0.01, problem.table.values.shape)
    values[:, -1] += 0.02 * problem.table.subject
    table = replace(problem.table, values=values.astype(np.float32))
    table = replace(
        table, baselines=table.baselines._replace(mean=np.zeros_like(table.baselines.mean))
    )
    reliance = []
    for dann in (1e-9, 1):
        trial = next(
            trials_in(replace(problem, table=table), replace(settings, dann=dann, steps=300))
        )
        (outcome,) = AnyLearner()(table, [trial])
        sizes = np.linalg.norm(outcome.variables["params"]["hidden_0"]["kernel"], axis=1)
        reliance.append(sizes[-1] / sizes[-table.widths[-1] : -1].mean())
    assert reliance[1] < 0.8 * reliance[0]


def test_a_stopped_run_identifies_from_its_checkpoints(tmp_path, monkeypatch, capsys):
    def stop(*_):
        raise KeyboardInterrupt

    settings = replace(SMALL, identify=True)
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(embeddings, "_split_by_time", stop)
        loso(small_study(), settings, out=tmp_path)
    monkeypatch.setattr("jaxstress.training.runner.Runner.__call__", stop)
    run = loso(small_study(), settings, out=tmp_path)
    assert run.identification.accuracy > run.identification.chance
    print_run(run, tmp_path)
    assert f"identification: {run.identification.accuracy:.3f}" in capsys.readouterr().out


def test_the_probe_is_scored_a_look_back_away_from_what_it_learns():
    problem = problem_of(small_study(), SMALL)
    blocks, recordings = embeddings._split_by_time(problem), problem.table.recording
    fitted, scored = np.flatnonzero(blocks.train)[:, None], np.flatnonzero(blocks.test)
    assert np.abs(fitted - scored)[recordings[fitted] == recordings[scored]].min() > 10


def test_a_saved_model_keeps_its_weights_of_fusion_and_no_discriminator(tmp_path):
    model = z_scoring_model()
    model.save(tmp_path / "model")
    loaded = jaxstress.load_model(tmp_path / "model")
    assert "adversary" not in model.variables["params"]
    assert (loaded.settings, loaded.digest()) == (model.settings, model.digest())
    assert len(set(loaded.variables["validation"]["accuracy"])) == 2


def test_z_scores_agree_in_predict_the_detector_and_the_export():
    model, worn = z_scoring_model(), recording()
    expected, baseline = predict(model, worn), measure_baseline(model, worn)
    assert baseline.shape == (2 * len(model.columns),)
    detector = detector_for(model, worn, baseline="first", lag_s=200)
    decisions = [d for name, s in worn.signals.items() for d in detector.push(name, s.values)]
    assert_same(decisions, expected)
    np.testing.assert_allclose(detector.baseline, baseline, rtol=1e-3, atol=1e-5)

    given = predict(model, worn, baseline=baseline)
    assert given.p_stress.iloc[-1] == pytest.approx(expected.p_stress.iloc[-1], abs=1e-4)
    with pytest.raises(InputError, match="SDs are not positive"):
        predict(model, worn, baseline=0 * baseline)
    with pytest.raises(InputError, match="nothing of wrist_temp"):
        predict(model, worn, baseline=measure_baseline(model, worn, sensors=["eda"]))


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"model": "logistic", "dann": 1}, "embeddings, and logistic has none"),
        ({"recipe": "personal", "identify": True}, "compare people"),
        ({"model": "late-fusion", "branch_loss_weight": 0}, "branches alone"),
        ({"calibration": 6, "calibration_method": "z-score"}, "no SD"),
    ],
)
def test_settings_that_cannot_work_are_refused_before_data_is_read(settings, message):
    with pytest.raises(InputError, match=message):
        loso("nowhere", Settings(**settings))
