"""Work in other threads, which fills the time that Python would wait for compiled code."""

from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import copy_context
from threading import Event
from typing import TypeVar

from jaxstress import job_log

Item = TypeVar("Item")
Result = TypeVar("Result")


def map_threads(
    work: Callable[[Item], Result], items: Iterable[Item], threads: int
) -> Iterator[Result]:
    """The results in order, from so many threads, which write to the log of this job."""
    pool = ThreadPoolExecutor(max(threads, 1))
    try:
        yield from pool.map(
            lambda pair: pair[0].run(work, pair[1]), [(copy_context(), n) for n in items]
        )
    finally:
        pool.shutdown(cancel_futures=True)


@contextmanager
def run_beside(work: Callable[[Event], Result]) -> Iterator[Callable[[], Result]]:
    """Begin the work, and give the function that waits for its result.

    Its warnings join the job's only then, so their order is fixed. Its `Event` is set when the
    block ends, as on a fault, and it should then return soon.
    """

    def run() -> tuple[Result, job_log.JobLog]:
        with job_log.open_log(joins=False) as log:
            return work(ended), log

    def wait() -> Result:
        result, log = future.result()
        job_log.current().warnings.update(log.warnings)
        return result

    with ThreadPoolExecutor(1) as thread:
        ended = Event()
        future = thread.submit(copy_context().run, run)
        try:
            yield wait
        finally:
            ended.set()
