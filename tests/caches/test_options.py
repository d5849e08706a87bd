"""A variant's own fields in settings, and another cache under trained weights."""

from dataclasses import dataclass, replace

import numpy as np
import pytest

from jaxstress import InputError, Model, Settings, load_model
from jaxstress.caches import KV, Delta, Evict
from jaxstress.features.schema import Feature, Sensor
from jaxstress.lab.entrants import read_entrants
from jaxstress.lab.measurements import match_state
from jaxstress.settings.resolve import model_of
from jaxstress.settings.sweep_file import read_experiment
from tests.nn.builders import SENSORS, random_inputs, random_variables, small_model, streamed


@dataclass(frozen=True)
class Tuned(KV):
    gain: float = 1.0
    eager: bool = False
    mode: str = "plain"
    limit: int | None = None


def variant_of(settings):
    return model_of(settings).network(SENSORS, 2).variant


def test_an_object_text_and_a_mapping_give_the_same_variant():
    wanted = Evict(context=7, budget=8, decay=0.5)
    ways = [
        Settings(cache=Evict(budget=8, decay=0.5), context=7),
        Settings(cache="evict", cache_options="budget=8, decay=0.5", context=7),
        Settings(cache=Evict, cache_options={"budget": 8, "decay": 0.5}, context=7),
    ]
    assert [variant_of(each) for each in ways] == [wanted] * 3
    assert ways[0].cache == "evict"


def test_each_field_is_read_in_the_type_of_its_default():
    found = variant_of(Settings(cache=Tuned, cache_options="gain=2,eager=True,mode=3,limit=4"))
    assert repr(found) == repr(Tuned(gain=2.0, eager=True, mode="3", limit=4))


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"cache": "kv", "cache_options": "budget=2"}, "no option 'budget'. It has none"),
        ({"cache": "evict", "cache_options": "context=2"}, "It has budget, decay"),
        ({"cache": "evict", "cache_options": "budget=0.5"}, "cannot be '0.5'"),
        ({"cache": "delta", "cache_options": "decay=1"}, "between 0 and 1"),
        ({"cache": KV(context=9)}, "settings of their own"),
    ],
)
def test_a_wrong_option_is_refused(options, words):
    with pytest.raises(InputError, match=words):
        variant_of(Settings(**options))


def test_a_sweep_compares_and_searches_options(tmp_path):
    (path := tmp_path / "budgets.toml").write_text(
        '[settings]\ncache = "evict"\n[compare]\ncache_options = ["budget=2", { budget = 6 }]\n'
    )
    assert [variant_of(each.settings).budget for each in read_experiment(path).cases] == [2, 6]


def model_with(**options):
    features = tuple(Feature(f"f{n}", "", 6.0) for n in range(4))
    sensors = tuple(Sensor(each.name, "eda", features[: len(each.features)]) for each in SENSORS)
    settings = Settings(embed=8, heads=2, context=3, hidden=6, **options)
    bare = Model(settings, ("a", "b", "c"), sensors, {}, {})
    return replace(bare, variables=random_variables(bare.network))


def test_options_are_saved_with_the_model(tmp_path):
    model = model_with(cache=Delta(decay=0.5))
    model.save(tmp_path / "model")
    assert load_model(tmp_path / "model").network.variant.decay == 0.5
    assert model.digest() != model_with(cache="delta").digest()


@pytest.mark.parametrize("cache", ["score", "kv"])
def test_a_shorter_context_equals_a_longer_one_that_saw_no_more(cache):
    """In the first two slices, a context of 2 holds all that a context of 3 does."""
    model = model_with(cache=cache)
    short, inputs = model.with_cache(context=2), random_inputs(0, absent=0)
    expected, found = (streamed(each.network, each.variables, *inputs) for each in (model, short))
    np.testing.assert_allclose(found[:, :2], expected[:, :2], atol=1e-5)
    assert abs(found - expected)[:, 2].max() > 1e-3


def test_a_cache_is_swapped_only_for_one_with_the_same_weights():
    model = model_with(cache="kv")
    assert model.with_cache("int8").network == small_model("int8")[0]
    for change in ({"cache": "score"}, {"context": 4}):
        with pytest.raises(InputError, match="do not fit"):
            model.with_cache(**change)


def test_a_lab_reads_fields_in_a_name():
    entrants = read_entrants(["evict(budget=8, context=3)", Tuned(gain=2.0), "mean", KV])
    names = ["evict(context=3,budget=8)", "Tuned(gain=2.0)", "mean", "kv"]
    assert [each.name for each in entrants] == names


def test_at_an_equal_state_the_context_grows_or_else_the_heads_merge():
    """A block of `score` holds 3 × 5 × 16 + 5 × 5 × 4 floats and 5 flags: 1,365 bytes."""
    assert match_state(KV()) == KV(context=10)  # 129 bytes a slot
    assert match_state(Delta()) == Delta(heads=1)  # 16 × 16 floats
