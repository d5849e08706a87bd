from functools import cache

import pytest

from tests.released.stored import FOLDERS, INPUTS, copy, succeed


@pytest.fixture(scope="session")
def workplace(tmp_path_factory):
    """A copy of the released inputs, models and folders. Tests add to it, and change nothing."""
    folder = tmp_path_factory.mktemp("released")
    copy(folder, *INPUTS, "folders")
    return folder


@pytest.fixture(scope="session")
def fresh(workplace):
    """The new output of a command of `FOLDERS`, by its name. Each command runs once."""

    @cache
    def output(name):
        succeed(f"{FOLDERS[name]} --out {name}", workplace)
        return workplace / name

    return output
