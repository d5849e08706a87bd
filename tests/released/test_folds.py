"""What version 0.2.0 added: the cache `scales`, a pretrained model, and a run's models."""

import numpy as np
import pandas as pd

from jaxstress import load_model, load_run, predict
from tests.released.stored import V3, eventful_day


def test_its_models_give_what_they_gave():
    models = {"scales": load_model(V3 / "models/scales"), "fold": load_run(V3 / "run").model(0)}
    day, then = eventful_day(models["scales"]), pd.read_csv(V3 / "outputs.csv")
    for name, model in models.items():
        assert then[name].std() > 0.01
        np.testing.assert_allclose(predict(model, day).p_stress, then[name], atol=1e-3)


def test_its_pretrained_model_opens():
    assert load_model(V3 / "models/pretrained").pretext == "forecast"
