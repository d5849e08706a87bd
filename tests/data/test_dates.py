"""Every stamp is written from a known instant, in one of the ways that spreadsheets write it."""

from datetime import datetime, timedelta

import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxstress import InputError, Stretch, read_study
from jaxstress.data.formats.dates import to_iso
from tests.data.builders import write

EVE = datetime(2024, 3, 12, 23, 59, 50)
SPELLINGS = ["%d/%m/%Y %H:%M:%S", "%m/%d/%Y %I:%M:%S %p", "%d-%m-%Y %H:%M:%S", "%m-%d-%Y, %X"]
PLAIN_SPELLINGS = ["%d.%m.%Y %X", "%Y/%m/%d %X", "%d %B %Y %X", "%d-%b-%Y %X", "%Y-%m-%dT%X"]


def table(start, spelling, header="time"):
    stamps = ((start + timedelta(seconds=each)).strftime(spelling) for each in range(20))
    return f"{header};eda\n" + "".join(f"{stamp};1\n" for stamp in stamps)


@given(
    st.lists(st.datetimes(datetime(1990, 1, 1), datetime(2050, 1, 1)), max_size=4),
    st.sampled_from(SPELLINGS + PLAIN_SPELLINGS),
)
def test_one_date_after_the_twelfth_settles_its_column(moments, spelling):
    moments = [each.replace(microsecond=0) for each in (*moments, datetime(2024, 3, 13))]
    respelled = to_iso([each.strftime(spelling) for each in moments])
    assert respelled == [each.isoformat() for each in moments]


@pytest.mark.parametrize(
    ("header", "spelling"),
    [*(("time", each) for each in SPELLINGS), ("date;time", "%d/%m/%Y;%H:%M:%S")],
)
def test_a_table_that_runs_into_the_thirteenth_is_dated(tmp_path, header, spelling):
    write(tmp_path, {"t.csv": table(EVE, spelling, header)})
    (recording,) = read_study(tmp_path / "t.csv", timezone="+01:00")
    assert (recording.started.replace(tzinfo=None), recording.duration_s) == (EVE, 20)


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_a_studys_starts_and_ends_settle_the_order_together(tmp_path, spelling):
    start, end = ((EVE + timedelta(seconds=each)).strftime(spelling) for each in (2, 15))
    study = f"subject;recording;start;end;label\np;t.csv;{start};{end};a\n"
    (recording,) = read_study(write(tmp_path, {"study.csv": study, "t.csv": table(EVE, "%F %X")}))
    assert recording.stretches == [Stretch(2, 15, "a")]


@pytest.mark.parametrize(
    ("dates", "message"),
    [
        (["01/01/2024", "01/02/2024"], "'01/02/2024' is ambiguous"),
        (["13/03/2024", "03/14/2024"], "'03/14/2024' is no date"),
        (["13/03/24", "13/03/24"], "'13/03/24' is no date with a full year"),
    ],
)
def test_dates_that_settle_no_order_are_refused(tmp_path, dates, message):
    content = "time,eda\n" + "".join(f"{date} 10:00:0{n},1\n" for n, date in enumerate(dates))
    with pytest.raises(InputError, match=f"column time: .*{message}"):
        list(read_study(write(tmp_path, {"t.csv": content}) / "t.csv"))
