"""Who owns a file, at the level of bytes."""

import errno
import json
import os
from concurrent.futures import ThreadPoolExecutor
from hashlib import sha256
from unittest import mock

import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxstress.storage import outputs
from jaxstress.storage.outputs import MANIFEST, check_files, write_files, write_output
from jaxstress.storage.store import Store, key_of

NAMES = st.sets(st.sampled_from(["a.csv", "b.csv", "tables/c.csv"]))


def write(path, content):
    write_output(path, content)


@pytest.mark.filterwarnings("ignore::jaxstress.InputWarning")
@given(st.lists(st.tuples(st.sampled_from(["user", "one", "other"]), NAMES), max_size=8))
def test_an_output_removes_nothing_but_its_own_earlier_files(tmp_path_factory, steps):
    folder = tmp_path_factory.mktemp("folder")
    (folder / "tables").mkdir()

    def contents():
        return {each.read_text() for each in folder.rglob("*.csv")}

    for number, (writer, names) in enumerate(steps):
        new, before = {name: f"{writer} {number} {name}" for name in names}, contents()
        if writer == "user":
            for name, text in new.items():
                (folder / name).write_text(text)
        else:
            write_files(folder, {name: text.encode() for name, text in new.items()}, writer)
            assert {each for each in before if not each.startswith(writer)} <= contents()
            in_place = {each.read_text() for each in folder.glob("*.csv")}
            assert not [each for each in in_place & before if each.startswith(writer)]
        assert {name: (folder / name).read_text() for name in names} == new


def test_an_output_that_was_stopped_after_its_manifest_still_owns_its_file(tmp_path):
    write(path := tmp_path / "state", b"first")
    whole = outputs.write_whole

    def stopped(place, content):
        if place == path:
            raise KeyboardInterrupt
        whole(place, content)

    for content in (b"second", b"third"):
        stopping = mock.patch.object(outputs, "write_whole", stopped)
        with stopping, pytest.raises(KeyboardInterrupt):
            write(path, content)
    check_files(path)
    assert path.read_bytes() == b"first"


def test_outputs_that_share_a_folder_at_one_time_all_stay_owned(tmp_path):
    paths = [tmp_path / f"{number}.csv" for number in range(24)]
    with ThreadPoolExecutor(8) as pool:
        list(pool.map(write, paths, [b"first"] * len(paths)))
    for path in paths:
        write(path, b"second")
    assert {*tmp_path.iterdir()} == {*paths, tmp_path / MANIFEST}


def test_a_manifest_reaches_nothing_outside_its_folder(tmp_path):
    (outside := tmp_path / "notes").write_bytes(b"mine")
    rows = [[name, "a", sha256(b"mine").hexdigest()] for name in ("../notes", str(outside))]
    (tmp_path / "out").mkdir()
    (tmp_path / "out" / MANIFEST).write_text(json.dumps({"format": 2, "files": rows}))
    write(tmp_path / "out/a", b"new")
    assert outside.read_bytes() == b"mine"


@pytest.mark.parametrize(("call", "code"), [("chmod", errno.EPERM), ("fsync", errno.EINVAL)])
def test_a_file_is_replaced_on_a_share_without_modes_or_syncing(call, code, tmp_path):
    write(tmp_path / "a", b"first")
    with mock.patch.object(os, call, side_effect=OSError(code, os.strerror(code))):
        write(tmp_path / "a", b"second")
    assert (tmp_path / "a").read_bytes() == b"second"


def test_a_stored_entry_serves_no_other_key(tmp_path):
    store, one, other = Store(tmp_path), key_of("a", "b"), key_of("ab")
    store.write(one, {"value": [1.5]})
    assert store.read(one)["value"].tolist() == [1.5]
    (tmp_path / f"{one}.npz").rename(tmp_path / f"{other}.npz")
    assert store.read(other) is None
