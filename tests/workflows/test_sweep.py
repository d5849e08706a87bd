import json
from dataclasses import asdict, replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from jaxstress import InputError, attention, loso, sweep, train
from jaxstress.experiment.case import check_settings
from jaxstress.settings.sweep_file import read_experiment
from jaxstress.training.devices import Devices
from tests.cli.builders import call
from tests.workflows.builders import SMALL, small_run, small_study

EXPERIMENTS = sorted((Path(__file__).parents[2] / "experiments").glob("*.toml"))


def experiment(folder, text):
    shared = {name: value for name, value in asdict(SMALL).items() if value is not None}
    lines = "\n".join(f"{name} = {json.dumps(value)}" for name, value in shared.items())
    (folder / "plan.toml").write_text(f"{text}\n[settings]\n{lines}\n")
    return folder / "plan.toml"


def test_each_fold_chooses_by_its_own_validation_loss_with_one_program(tmp_path, monkeypatch):
    rates = [3e-4, small_run().settings.learning_rate]
    alone = [loso(small_study(), replace(SMALL, learning_rate=rates[0])), small_run()]
    compiled, compile_ = [], Devices._compile
    monkeypatch.setattr(Devices, "_compile", lambda *a: compiled.append(a[1].func) or compile_(*a))
    plan = experiment(tmp_path, f"[search]\nlearning_rate = {rates}")
    table = sweep(plan, small_study(), out=tmp_path)

    assert len(compiled) == len(set(compiled))
    best = np.argmin([run.subjects.validation_loss for run in alone], axis=0)
    subjects = json.loads((tmp_path / "default/seed-0/results.json").read_text())["subjects"]
    assert [row["chosen_learning_rate"] for row in subjects.values()] == [rates[i] for i in best]
    accuracy = np.choose(best, [run.subjects.accuracy for run in alone])
    assert table.accuracy[0] == pytest.approx(accuracy.mean())
    searched = pd.read_csv(tmp_path / "default/search.csv")
    assert list(searched)[:3] == ["learning_rate", "validation_loss", "validation_accuracy"]
    assert searched.validation_balanced_accuracy.between(0.4, 1).all()


def test_cases_and_seeds_make_one_table(tmp_path, capsys):
    text = 'seeds = [0, 1]\n[[case]]\nmodel = "logistic"\n[compare]\nsensors = [["eda"], ["temp"]]'
    assert call("sweep", experiment(tmp_path, text), "--out", tmp_path / "out") == 0
    assert "imulated" in capsys.readouterr().out
    table = pd.read_csv(tmp_path / "out/sweep.csv")
    assert list(table.case) == ["logistic-eda", "logistic-temp"]
    runs = [json.loads(p.read_text()) for p in tmp_path.glob("out/logistic-eda/*/results.json")]
    assert table.accuracy[0] == pytest.approx(
        np.mean([r["metrics"]["accuracy"]["mean"] for r in runs])
    )


def test_a_random_search_draws_from_a_huge_grid_without_building_it(tmp_path):
    grid = "\n".join(f"{name} = {list(range(1, 1001))}" for name in ("steps", "batch", "hidden"))
    plan = read_experiment(experiment(tmp_path, f"samples = 50\n[search]\n{grid}"))
    assert len({replace(plan.cases[0].settings, **pick) for pick in plan.picks}) == 50


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("seed = 1", "Did you mean seeds"),
        ("seeds = [1, 1]", "none twice"),
        ("[search]\nsteps = 3", "must be a list"),
        ("[search]\nsteps = []", "1 or more values"),
        ("case = [3]", r"case\[0\] must be a table"),
        ("data = [3]", r"data\[0\] must be text"),
        ("samples = true", "whole number"),
        ("[search]\nstep = [3]", "Did you mean steps"),
        ('[search]\ntask = ["binary"]', "cannot be searched"),
        ('[compare]\ncache = ["score", "scor"]', "scor"),
        ("[compare]\ncontext = [1000]", "GB per fold"),
        ("[compare]\nsteps = [3, 3]", "two cases"),
        (f"[search]\nsteps = {list(range(1, 400))}\nbatch = {list(range(1, 400))}", "samples"),
    ],
)
def test_a_faulty_file_is_refused_before_any_run(tmp_path, text, message):
    with pytest.raises(InputError, match=f"plan.toml.*{message}"):
        sweep(experiment(tmp_path, text), "nowhere")


@pytest.mark.parametrize("path", EXPERIMENTS, ids=lambda path: path.stem)
@pytest.mark.filterwarnings("error:.*has no use for")
def test_the_projects_experiments_are_valid(path):
    plan = read_experiment(path)
    settings = [replace(case.settings, **pick) for case in plan.cases for pick in plan.picks]
    assert len(settings) > 1
    for each in settings:
        check_settings(each)


def test_attention_of_a_trained_model():
    model, recording = train(small_study(), SMALL), next(iter(small_study()))
    weights = attention(model, recording, "wrist_eda", "wrist_temp")
    assert weights.shape == (120, 2, 5, 5)
    np.testing.assert_allclose(weights[4:].sum(-1), 1, atol=1e-5)
    assert not weights[0, :, :, 1:].any()


def test_parameters_are_those_of_the_models_that_a_search_chose(tmp_path):
    plan = experiment(tmp_path, "[search]\nhidden = [8]")
    plan.write_text(plan.read_text().replace("hidden = 8", "hidden = 64"))
    sweep(plan, small_study(), out=tmp_path)
    results = json.loads((tmp_path / "default/seed-0/results.json").read_text())
    assert results["parameters"] == small_run().parameters


def test_cases_that_differ_only_in_their_baselines_share_no_checkpoint(tmp_path):
    (plan := tmp_path / "plan.toml").write_text(
        "[settings]\nmodel = 'logistic'\nsensors = ['eda']\ncalibration = 60\n"
        "[compare]\ncalibration_method = ['mean', 'z-score']"
    )
    kept, alone = (sweep(plan, small_study(), out=out) for out in (tmp_path / "out", None))
    assert kept.auroc.tolist() == alone.auroc.tolist() and kept.auroc.nunique() == 2
