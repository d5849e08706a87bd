"""`moment` from end to end. The weights are random, so no accuracy is looked at."""

from dataclasses import replace

import numpy as np
import pytest

from jaxstress import InputError, Settings, load_model, loso, predict, simulate, train
from tests.features.papers.builders_moment import tiny_moment
from tests.live.builders import assert_same, detector_for, recording, signal

pytestmark = pytest.mark.filterwarnings("ignore::jaxstress.InputWarning")


def test_loso_then_a_saved_model_offline_and_live(tmp_path):
    """For LOSO this is a smoke test: an encoder with random weights has no score to reach."""
    study, folder = simulate(subjects=3, minutes=12), tiny_moment(tmp_path / "weights")
    settings = Settings(
        model="moment", moment_weights=folder, sensors="bvp,eda", steps=5, validation_share=0
    )
    run = loso(study, settings)
    assert run.predictions.subject.nunique() == 3
    assert run.predictions.p_stress.std() > 0

    model = train(study, settings, out=tmp_path / "model")
    assert (model.network.widths, model.network.patches) == ((64, 8), (8, 1))
    worn = recording(wrist_bvp=signal("wrist_bvp", 64.0), wrist_eda=signal("wrist_eda"))
    loaded, expected = load_model(tmp_path / "model"), predict(model, worn)
    np.testing.assert_array_equal(predict(loaded, worn).p_stress, expected.p_stress)
    assert expected.p_stress.notna().sum() == 10
    detector = detector_for(loaded, worn, baseline="first", lag_s=200)
    decisions = [d for name, s in worn.signals.items() for d in detector.push(name, s.values)]
    assert_same(decisions, expected)

    other = replace(settings, moment_weights=tiny_moment(tmp_path / "other", seed=1))
    with pytest.raises(InputError, match="trained with other weights"):
        predict(replace(loaded, settings=other), worn)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({}, "--moment-weights AutonLab/MOMENT-1-base"),
        ({"window": 30}, "window of 64 s"),
        ({"features": "jaxstress"}, "Choose late-fusion"),
    ],
)
def test_faults_show_before_any_data_is_read(settings, message):
    with pytest.raises(InputError, match=message):
        loso("nowhere", Settings(model="moment", **settings))
