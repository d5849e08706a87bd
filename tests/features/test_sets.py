import re
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pytest

import jaxstress
from jaxstress import InputError, Settings, Signal, extract_features
from jaxstress.features import FeatureSet
from jaxstress.settings.flat import resolve_defaults
from jaxstress.settings.resolve import select_used
from tests.features.signals import recording
from tests.workflows.builders import SMALL, small_study

MANUAL = (Path(__file__).parents[2] / "docs/guide/own-features.md").read_text(encoding="utf-8")
RAMP = recording(eda=Signal("eda", np.arange(1, 481) / 4, 4), bvp=Signal("bvp", np.ones(7680), 64))


class Span(FeatureSet):
    kinds = ("eda", "temp")
    window = 12.0

    def measure(self, kind, windows, rate_hz):
        return {"span": np.nanmax(windows, (1, 2)) - np.nanmin(windows, (1, 2))}


@dataclass(frozen=True)
class Scaled(Span):
    gain: float = 1.0

    def measure(self, kind, windows, rate_hz):
        return {"span": self.gain * super().measure(kind, windows, rate_hz)["span"]}


def span(**settings):
    table = extract_features(RAMP, Settings(**settings))
    assert list(table)[4:] == ["eda.span"]
    return table["eda.span"].iloc[-1]


def test_a_set_is_a_class_an_object_or_a_name_and_has_its_own_defaults():
    assert span(features=Span) == span(features=Span()) == 11.75
    assert span(features=f"{__name__}:Span") == 11.75
    assert span(features=Span, window=30) == span(features=Span(window=30.0)) == 29.75
    assert span(features=Scaled(window=6.0, gain=2.0)) == 11.5
    assert resolve_defaults(Settings(features=Span(window=30.0))).window == 30
    sets = [resolve_defaults(Settings(features=name)) for name in ("qsi", "indices", "raw")]
    assert [each.window for each in sets] == [50, 50, 10]
    used = select_used(Settings(features=Span))
    assert ("window" in used, "look_back" in used, "raw_rate" in used) == (True, False, False)


def test_a_set_whose_closure_changes_is_never_stale():
    gains = [1]

    class Closed(Span):
        def measure(self, kind, windows, rate_hz):
            return {"span": np.full(len(windows), gains[-1])}

    assert span(features=Closed) == 1
    gains.append(2)
    assert span(features=Closed) == 2


@pytest.mark.parametrize(
    ("members", "message"),
    [
        ({}, "Mine is incomplete: define measure"),
        ({"kinds": ("edda",)}, "Did you mean eda"),
        ({"kinds": ()}, "Choose from"),
        ({"window": 1.0}, "window must be at least 6"),
        ({"measure": lambda *given: given[2][:, 0]}, "a dict of named columns"),
        ({"measure": lambda *given: {"all": given[2].sum()}}, r"of the shapes \{'all': \(20,\)"),
    ],
)
def test_a_faulty_set_is_refused(members, message):
    mine = type("Mine", (FeatureSet,), {"kinds": ("eda",)} | members)
    with pytest.raises(InputError, match=message):
        extract_features(RAMP, Settings(features=mine))


def test_the_manuals_set_goes_through_loso_training_saving_and_a_detector(tmp_path):
    (code,) = re.findall(r"```python\n(.*?)class Thirds", MANUAL, re.S)
    (file := tmp_path / "mine.py").write_text(code)
    name, study = f"{file}:Spread", small_study()
    settings = replace(SMALL, features=name, steps=5, calibration=12)
    run = jaxstress.loso(study, replace(settings, model="logistic"))
    assert run.settings.window == 30
    assert run.metrics["accuracy"].mean > 0.5

    jaxstress.train(study, settings).save(tmp_path / "model")
    with pytest.raises(InputError, match="code from outside"):
        jaxstress.load_model(tmp_path / "model")
    model = jaxstress.load_model(tmp_path / "model", trust=[name])
    assert model.columns == [f"wrist_{k}.{n}" for k in ("eda", "temp") for n in ("iqr", "speed")]

    signals = {each: next(iter(study)).signals[each] for each in model.kinds}
    with pytest.warns(jaxstress.InputWarning, match="calibrated"):
        expected = jaxstress.predict(model, recording(**signals))["p_stress"]
    detector = jaxstress.Detector(model, dict.fromkeys(signals, 4), baseline="first")
    live = [
        decision.p["stress"]
        for first in range(0, 480, 24)
        for sensor, each in signals.items()
        for decision in detector.push(sensor, each.values[first : first + 24])
    ]
    np.testing.assert_allclose(live, expected[:20], atol=1e-4)
