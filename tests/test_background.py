from threading import Event

import pytest

from jaxstress import job_log
from jaxstress.background import map_threads, run_beside


def note(message):
    job_log.current().warnings[message] = None
    return message


def test_the_warnings_of_work_beside_come_where_it_is_awaited():
    warned = Event()
    with job_log.open_log() as log, run_beside(lambda _: (note("theirs"), warned.set())) as wait:
        warned.wait()
        note("ours")
        assert wait()[0] == "theirs"
    assert [*log.warnings] == ["ours", "theirs"]


def test_a_fault_in_the_block_ends_the_work_and_one_in_the_work_is_raised():
    told = []
    with pytest.raises(KeyError), run_beside(lambda ended: told.append(ended.wait(60))):
        raise KeyError
    assert told == [True]
    with run_beside(lambda _: 1 / 0) as wait, pytest.raises(ZeroDivisionError):
        wait()


def test_threads_keep_the_order_and_write_to_the_jobs_log():
    with job_log.open_log() as log:
        assert [*map_threads(note, "abcdef", 3)] == [*"abcdef"]
    assert sorted(log.warnings) == [*"abcdef"]
