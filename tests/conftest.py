import gc
import os
import signal
from importlib.metadata import version
from pathlib import Path

import pytest
from hypothesis import settings

import jaxstress

# Tests never touch the user's own caches, but share compiled programs among themselves.
os.environ["JAXSTRESS_CACHE"] = str(Path(__file__).parents[1] / ".pytest_cache" / "jaxstress")
# Compiling is most of the tests' time, and these flags halve it. The default job is tested without.
if version("jaxlib").startswith("0.10."):
    QUICK = "--xla_cpu_use_fusion_emitters=false --xla_backend_optimization_level=0"
    os.environ.setdefault("XLA_FLAGS", QUICK)
jaxstress.configure()
# Tracing makes millions of objects that live on, and looking among them for cycles is slow.
gc.set_threshold(200_000, 20, 20)
# A shell's background job ignores Ctrl-C, and the commands that tests start would inherit that.
signal.signal(signal.SIGINT, signal.default_int_handler)

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=20, database=None)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption("--draw", action="store_true", help="draw every run's charts")


def pytest_configure(config):
    config.addinivalue_line("markers", "draws: looks at a run's charts")


@pytest.hookimpl(wrapper=True)
def pytest_runtest_protocol(item):
    """A run's charts take a second, and most tests that write a run never look at them."""
    with pytest.MonkeyPatch.context() as patch:
        if not (item.config.getoption("draw") or item.get_closest_marker("draws")):
            patch.setattr("jaxstress.report.run.page._charts", lambda *_: {})
        return (yield)


@pytest.fixture(scope="session")
def real_data():
    folder = os.environ.get("JAXSTRESS_DATA")
    if not folder:
        pytest.skip("needs real recordings: set JAXSTRESS_DATA to the folder that holds them")
    return Path(folder).resolve()
