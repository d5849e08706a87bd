"""Released models, exports and detector states give what they gave.

On stored rows of features, outputs are exact. From raw signals, a corrected feature may move them.
"""

import json
from functools import cache, partial

import jax
import numpy as np
import pytest

from jaxstress import Detector, jit, load_model, nn, predict
from jaxstress.caches.builtin import VARIANTS
from jaxstress.features import Baseline, to_model_inputs
from jaxstress.models import MODELS as MODEL_SPECS
from jaxstress.models.spec import NetworkSpec
from jaxstress.nn.bcsa import PREDICTORS
from tests.released import stored
from tests.released.stored import EXPORTS, STATES, V1, read_json, run_export

pytestmark = pytest.mark.filterwarnings("ignore::jaxstress.InputWarning")

MODELS = sorted(path.stem for path in (V1 / "expected").glob("*.npz"))
# Both are shares of the output's range: 1 for a probability, 100 for the index.
EXACT = 3e-5  # sums in another order round differently
MEAN_MOVE = 0.05


@pytest.fixture(scope="module")
def models(workplace):
    return cache(lambda name: load_model(workplace / "models" / name))


def expected(name):
    with np.load(V1 / "expected" / f"{name}.npz") as arrays:
        return dict(arrays)


def assert_exact(outputs, released):
    top = 100 if released.shape[1] == 1 else 1
    np.testing.assert_allclose(outputs, released, rtol=0, atol=EXACT * top)


def assert_near(outputs, released):
    top = 100 if released.shape[1] == 1 else 1
    np.testing.assert_array_equal(np.isnan(outputs), np.isnan(released))
    assert np.nanmean(np.abs(outputs - released), axis=0).max() <= MEAN_MOVE * top


def test_every_network_cache_and_predictor_has_a_released_model():
    used = [read_json(path)["settings"] for path in V1.parent.glob("v*/models/*/model.json")]
    networks = {name for name in MODEL_SPECS.built_in if issubclass(MODEL_SPECS[name], NetworkSpec)}
    built_in = {"model": networks, "cache": VARIANTS.built_in, "predictor": PREDICTORS.built_in}
    for key, names in built_in.items():
        assert {each[key] for each in used} >= set(names)


@pytest.mark.parametrize("name", MODELS)
def test_a_model_opens_as_it_was_saved(name, models):
    model, released = models(name), expected(name)
    assert list(model.columns) == list(released["columns"])
    assert list(model.classes) == list(released["classes"])
    # Detector states and the folders of `evaluate` name their model by this.
    assert model.digest() == released["digest"]
    saved = read_json(V1 / "models" / name / "model.json")["settings"]
    assert json.loads(json.dumps({key: getattr(model.settings, key) for key in saved})) == saved


@pytest.mark.parametrize("name", MODELS)
def test_on_stored_rows_a_model_is_exact(name, models):
    model, released = models(name), expected(name)
    baseline = model.calibration and Baseline.from_flat(released["baseline"], len(model.columns))
    inputs, present = (
        to_model_inputs(released["values"], model.sensors, baseline),
        released["present"],
    )
    stream = jit(partial(nn.stream, model.network))
    outputs = model.objective.estimate(stream(model.variables, None, inputs, present)[1].logits)
    assert_exact(np.where(present.any(1, keepdims=True), outputs, np.nan), released["outputs"])


@pytest.mark.parametrize("name", MODELS)
def test_from_raw_signals_a_model_moves_little(name, models, workplace, monkeypatch):
    if name == "moment":
        pytest.importorskip("safetensors")
    monkeypatch.chdir(workplace)  # That model names its encoder's weights by a relative path.
    predictions = predict(models(name), stored.visitor(name))
    assert_near(stored.estimates(predictions), expected(name)["predicted"])


@pytest.mark.parametrize("name", EXPORTS)
def test_a_released_export_runs(name):
    path, released = V1 / "exports" / f"{name}.jax", expected(name)
    version = jax.export.deserialize(bytearray(path.read_bytes())).calling_convention_version
    if version < jax.export.minimum_supported_calling_convention_version:
        pytest.skip(f"JAX {jax.__version__} no longer runs exports of version {version}")
    assert_exact(run_export(path, released), released["outputs"])


@pytest.mark.parametrize("name", STATES)
def test_a_restored_detector_goes_on(name, models, tmp_path):
    stored.copy(tmp_path, f"states/{name}.state")
    detector = Detector.restore(models(name), tmp_path / f"{name}.state")
    assert (detector.origin_s, detector.lag_s) == (1.7e9, 8)
    decisions = stored.push(detector, stored.visitor(name), STATES[name], 240)
    lines = (V1 / "states" / f"{name}.jsonl").read_text().splitlines()
    released = [json.loads(line) for line in lines]

    assert [(each["start_s"], list(each["sensors"])) for each in decisions] == [
        (each["start_s"], each["sensors"]) for each in released
    ]
    now, then = (np.array([list(d["p"].values()) for d in each]) for each in (decisions, released))
    assert_near(now, then)
    # Only the first minute still depends on the saved features and cache.
    assert_near(now[:10], then[:10])
    clear = np.flatnonzero(np.abs(then[:, 1] - 0.5) > 0.25)
    for key in ("predicted", "alarm"):
        assert [decisions[n][key] for n in clear] == [released[n][key] for n in clear]
    assert len(clear)
