"""Detector states that are damaged, malformed, or of another model or release."""

import hashlib
import json
import math
from dataclasses import replace

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxstress import Detector, InputError
from jaxstress.live.snapshot import name_leaves
from tests.live.builders import detector_for, recording, small_model
from tests.released.stored import V2, open_model

EDA = "wrist_eda"
JUNK = [None, True, "x", [], {}, [[1]], {"a": 1}, -1, 0, 1.5, 1e300, 10**400, math.nan, math.inf]


def under_way():
    """A detector 40 s into the recording."""
    detector = detector_for(small_model(), recording(), lag_s=90)
    for name, each in recording().signals.items():
        detector.push(name, each.values[:160], 0.0)
    return detector


def opened(path):
    with np.load(path) as archive:
        arrays = dict(archive)
    return json.loads(arrays.pop("header").item()), arrays


def stored(path, header, arrays, save=np.savez):
    with path.open("wb") as file:
        save(file, header=json.dumps(header), **arrays)
    return path


@pytest.fixture
def path(tmp_path):
    under_way().save(tmp_path / "state")
    return tmp_path / "state"


def test_a_state_is_an_archive_that_numpy_alone_opens(path):
    header, arrays = opened(path)
    assert header["format"] == 4 and header["options"]["lag_s"] == 90
    assert arrays["pipeline/slices"] == arrays["timeline/slices"] == 6


@pytest.mark.parametrize(
    ("name", "change"),
    [
        ("timeline/origin_s", lambda leaf: np.nan),
        ("timeline/slices", lambda leaf: leaf.astype(float)),
        (f"timeline/buffers/{EDA}/first_s", lambda leaf: np.inf),
        (f"timeline/buffers/{EDA}/values", lambda leaf: leaf[1:]),
        (f"timeline/clocks/{EDA}/held", lambda leaf: np.ones((0, 2))),
        ("pipeline/wear/log_odds", lambda leaf: leaf[None]),
    ],
)
def test_an_array_that_does_not_fit_is_refused_in_a_file_and_in_memory(name, change, path):
    detector, (header, arrays) = under_way(), opened(path)
    before = detector.state
    arrays[name] = np.asarray(change(arrays[name]))
    with pytest.raises(InputError, match="cannot be restored"):
        Detector.restore(small_model(), stored(path, header, arrays))
    with pytest.raises(InputError, match="state"):
        leaves = [arrays[each] for each in name_leaves(before)]
        detector.state = jax.tree.unflatten(jax.tree.structure(before), leaves)
    jax.tree.map(np.testing.assert_array_equal, detector.state, before)


def test_something_else_than_a_state_is_refused():
    detector = under_way()
    for other in (*JUNK, detector.state[:-1], detector.state._replace(windows={EDA: 1})):
        with pytest.raises(InputError, match="state"):
            detector.state = other


def test_a_damaged_file_is_refused_unless_no_array_changed(path):
    whole, state, refused = path.read_bytes(), under_way().state, 0
    for place in np.linspace(0, len(whole) - 1, 30).astype(int):
        flipped = whole[:place] + bytes([whole[place] ^ 1]) + whole[place + 1 :]
        for damaged in (whole[:place], flipped):
            path.write_bytes(damaged)
            try:
                restored = Detector.restore(small_model(), path)
            except InputError as fault:
                refused += "cannot be restored" in str(fault)
            else:
                jax.tree.map(np.testing.assert_array_equal, restored.state, state)
    assert refused > 45


def test_other_files_are_refused_by_their_cause(path):
    model, (header, arrays) = small_model(), opened(path)
    other = replace(model, variables=jax.tree.map(lambda leaf: 2 * leaf, model.variables))
    with pytest.raises(InputError, match="another model"):
        Detector.restore(other, path)
    with pytest.raises(InputError, match="Upgrade"):
        Detector.restore(model, stored(path, header | {"format": 5}, arrays))
    with pytest.raises(InputError, match="not those of this release"):
        Detector.restore(model, stored(path, header, arrays | {"more": np.ones(1)}))
    for odd in ((arrays, np.savez_compressed), (arrays | {"pickled": np.array([{}])},)):
        with pytest.raises(InputError, match="no saved Detector"):
            Detector.restore(model, stored(path, header, *odd))
    with pytest.raises(InputError, match="cannot be read"):
        Detector.restore(model, path.with_name("absent"))


@pytest.mark.parametrize("change", [lambda layout: layout[:-1], lambda layout: ["<f8(9, 9999)"]])
def test_a_malformed_state_of_format_3_is_refused(change, tmp_path):
    mark, line, body = (V2 / "states/held.state").read_bytes()[:-32].split(b"\n", 2)
    header = json.loads(line)
    header["layout"] = change(header["layout"])
    content = b"\n".join([mark, json.dumps(header).encode(), body])
    (tmp_path / "state").write_bytes(content + hashlib.sha256(content).digest())
    with pytest.raises(InputError, match="cannot be restored"):
        Detector.restore(open_model("prefix"), tmp_path / "state")


@settings(max_examples=100)
@given(st.data())
def test_any_changed_header_is_refused_or_goes_on_with_the_same_output(tmp_path_factory, data):
    detector, path = under_way(), tmp_path_factory.mktemp("d") / "state"
    detector.save(path)
    header, arrays = opened(path)
    part = data.draw(st.sampled_from([header, header["options"], header["options"]["rates_hz"]]))
    key = data.draw(st.sampled_from([*part, "new"]))
    part[key] = data.draw(st.sampled_from([*JUNK, 50_000, 600]))
    if data.draw(st.booleans()):
        del part[key]
    try:
        restored = Detector.restore(small_model(), stored(path, header, arrays))
    except InputError as fault:
        assert str(path) in str(fault)
    else:
        ours, theirs = (each.push(EDA, np.ones(480)) for each in (restored, detector))
        assert ours[0].p == theirs[0].p
