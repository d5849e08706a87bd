import os
from pathlib import Path

import numpy as np
import pytest

import jaxstress
from jaxstress import Signal
from jaxstress.backend import stores
from jaxstress.features.papers.qsi import Qsi, Terms
from jaxstress.features.sets import Streamed
from jaxstress.storage import features, store
from jaxstress.storage.store import code_digest

SIGNAL = Signal("eda", 2 + np.sin(np.arange(480) / 9), 4)


@pytest.fixture
def computed(tmp_path, monkeypatch):
    calls, extract = [], features.extract_signal
    monkeypatch.setenv("JAXSTRESS_CACHE", str(tmp_path))
    monkeypatch.setattr(features, "extract_signal", lambda *a: calls.append(a) or extract(*a))
    return calls


def assert_same(one, other):
    assert one.features == other.features
    np.testing.assert_equal(
        (one.values, one.present, dict(one.events), dict(one.signs)),
        (other.values, other.present, dict(other.events), dict(other.signs)),
    )


def test_an_entry_serves_the_same_content_settings_and_code_only(computed, monkeypatch):
    first = features.fetch_features(SIGNAL, 20, Streamed())
    assert_same(
        first, features.fetch_features(Signal("eda", SIGNAL.values.copy(), 4), 20, Streamed())
    )
    assert len(computed) == 1
    features.fetch_features(SIGNAL, 20, Streamed(look_back=30))
    features.fetch_features(Signal("eda", SIGNAL.values + 1e-9, 4), 20, Streamed())
    features.fetch_features(Signal("eda", SIGNAL.values, 4.01), 20, Streamed())
    monkeypatch.setattr(store, "code_digest", lambda *_: "another release")
    features.fetch_features(SIGNAL, 20, Streamed())
    assert len(computed) == 5


def test_a_damaged_entry_is_never_trusted(computed, tmp_path):
    first = features.fetch_features(SIGNAL, 20, Streamed())
    (path,) = tmp_path.glob("features/*")
    sound = path.read_bytes()
    flipped = [
        sound[:at] + bytes([sound[at] ^ 1]) + sound[at + 1 :] for at in range(0, len(sound), 37)
    ]
    for damaged in [b"", sound[:-30], *flipped]:
        path.write_bytes(damaged)
        assert_same(first, features.fetch_features(SIGNAL, 20, Streamed()))
    assert len(computed) > len(flipped) / 2


def test_the_cache_is_bounded_and_can_be_turned_off(computed, tmp_path, monkeypatch):
    features.fetch_features(SIGNAL, 20, Streamed())
    features.prune()
    (entry,) = tmp_path.glob("features/*")
    os.truncate(entry, stores.MAX_BYTES + 1)
    features.prune()
    monkeypatch.setenv("JAXSTRESS_CACHE", "off")
    features.fetch_features(SIGNAL, 20, Streamed())
    assert not list(tmp_path.glob("features/*"))


def test_the_key_follows_every_source_file_wherever_it_lies(tmp_path):
    (source := tmp_path / "any/new/folder/kind.py").parent.mkdir(parents=True)
    digests = set()
    for code in ("gain = 1", "gain = 2"):
        source.write_text(code)
        digests.add(code_digest.__wrapped__(tmp_path))
    assert len(digests) == 2
    assert code_digest() == code_digest(Path(jaxstress.__file__).parent)


def test_a_windowed_set_is_stored_by_its_options_and_a_users_subclass_never(computed):
    class Mine(Qsi): ...

    for chosen in (Qsi(), Qsi(), Qsi(window=30.0), Terms(), Mine(), Mine()):
        features.fetch_features(SIGNAL, 20, chosen)
    assert [each for _, _, each, _ in computed] == [
        Qsi(),
        Qsi(window=30.0),
        Terms(),
        Mine(),
        Mine(),
    ]
