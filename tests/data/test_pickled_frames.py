import copyreg
import io
import pickle

import numpy as np
import pandas as pd
import pytest

from jaxstress.data.formats.files import entry_at
from jaxstress.data.formats.pickles import find_frame_stand_in, read_pickle
from jaxstress.errors import InputError
from tests.data.builders import write

COLUMNS = {"x": [0.5, 1.5], "Label": [1, 2], "µV": [2.5, 3.5], "z": [4.5, 5.5]}


def columns_of(folder, content):
    frame = read_pickle(
        entry_at(write(folder, {"S1.pkl": content}) / "S1.pkl"), find_frame_stand_in
    )
    return [(name, values.tolist()) for name, values in frame.columns().items()]


@pytest.mark.parametrize("protocol", range(6))
@pytest.mark.parametrize("names_as", [None, object, pd.StringDtype("python", np.nan)])
def test_every_protocol_and_storage_of_names_is_read(tmp_path, protocol, names_as):
    frame = pd.DataFrame(COLUMNS).set_axis(pd.Index(list(COLUMNS), dtype=names_as), axis=1)
    assert columns_of(tmp_path, pickle.dumps(frame, protocol)) == list(COLUMNS.items())


@pytest.mark.parametrize("protocol", [2, 5])
@pytest.mark.parametrize(
    "index",
    [[7, 3], pd.date_range("2024", periods=2, freq="s", tz="UTC"), pd.to_timedelta([1, 2], "s")],
)
def test_the_index_times_and_text_are_left_out(tmp_path, index, protocol):
    frame = pd.DataFrame(COLUMNS, index).assign(at=pd.to_datetime([1, 2]), note=["a", "b"])
    assert columns_of(tmp_path, pickle.dumps(frame, protocol)) == list(COLUMNS.items())


def test_columns_keep_their_names_when_reordered(tmp_path):
    frame = pd.DataFrame(COLUMNS).iloc[:, ::-1]
    assert columns_of(tmp_path, pickle.dumps(frame)) == list(COLUMNS.items())[::-1]


def test_the_layout_of_pandas_before_1_3_is_read(tmp_path):
    frame = pd.DataFrame(COLUMNS)
    blocks = [{"values": b.values, "mgr_locs": b.mgr_locs.indexer} for b in frame._mgr.blocks]
    state = ([], [], [], {"0.14.1": {"axes": frame._mgr.axes, "blocks": blocks}})
    manager_type = type(frame._mgr)
    pickler = pickle.Pickler(content := io.BytesIO(), 2)
    pickler.dispatch_table = {manager_type: lambda _: (copyreg.__newobj__, (manager_type,), state)}
    pickler.dump(frame)
    old = content.getvalue().replace(b"X\x04\0\0\0_mgr", b"X\x05\0\0\0_data")
    assert columns_of(tmp_path, old) == list(COLUMNS.items())


@pytest.mark.parametrize("other", [pd.read_pickle, pd.eval, np.load, np.zeros(1, "i4,i4")])
def test_the_rest_of_pandas_and_numpy_is_refused(tmp_path, other):
    with pytest.raises(InputError, match="refused"):
        columns_of(tmp_path, pickle.dumps(other))
