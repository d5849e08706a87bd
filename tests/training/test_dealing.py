"""How folds are dealt to devices, with the plan of an accelerator."""

from collections import Counter
from types import SimpleNamespace

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxstress.training.devices import Devices, Group
from jaxstress.training.recipe import advance
from jaxstress.training.runner import Runner
from tests.workflows.builders import SMALL, problem_of, small_study, trials_in

GB = 10**9


def groups(folds, devices, memory=80 * GB, each=GB, folds_per_device=0):
    mesh = SimpleNamespace(size=devices)
    return list(Devices(folds_per_device, mesh, memory).groups(range(folds), each))


def counts(groups):
    dealt = Counter(g.device_of(index) for g in groups for index in range(len(g.members)))
    return [dealt[device] for device in range(groups[0].mesh.size)]


def test_eight_devices_take_fifteen_folds_two_each():
    (group,) = groups(15, 8)
    assert (group.width, counts([group])) == (2, [2, 2, 2, 2, 2, 2, 2, 1])


@pytest.mark.parametrize(
    ("plan", "widths"),
    [
        ({"folds": 1, "devices": 8}, [1]),
        ({"folds": 100, "devices": 1}, [34, 34, 34]),  # 40 would fit
        ({"folds": 3, "devices": 1, "each": 70 * GB}, [1, 1, 1]),
        ({"folds": 4, "devices": 2, "memory": 0}, [1, 1]),  # a CPU
        ({"folds": 12, "devices": 2, "folds_per_device": 4}, [3, 3]),
    ],
)
def test_the_width_follows_the_memory_or_the_setting(plan, widths):
    assert [group.width for group in groups(**plan)] == widths


@given(st.integers(1, 300), st.integers(1, 9), st.integers(1, 40))
def test_folds_keep_their_order_and_fill_devices_evenly(folds, devices, limit):
    dealt = groups(folds, devices, folds_per_device=limit)
    assert [member for group in dealt for member in group.members] == [*range(folds)]
    assert max(counts(dealt)) - min(counts(dealt)) <= 1
    assert max(group.width for group in dealt) <= limit
    assert len(dealt) == -(-folds // (devices * limit))
    spare = sum(group.width * devices - len(group.members) for group in dealt)
    assert spare < devices * min(len(dealt), 8)


def test_members_come_back_in_order_and_spare_places_hold_zeros():
    mesh = Devices().mesh
    group = Group(range(mesh.size + 1), mesh, 3)
    dealt = group.split(np.int32(10 + member) for member in group.members)
    assert group.fetch(dealt) == [10 + member for member in group.members]
    assert np.count_nonzero(dealt) == len(group.members)


def test_one_fold_is_fitted_once_whatever_the_devices(monkeypatch):
    steps, mapped = [], Devices.map

    def watched(self, function, *arguments, **options):
        result = mapped(self, function, *arguments, **options)
        steps[:] = np.asarray(result.step) if function is advance else steps
        return result

    monkeypatch.setattr(Devices, "map", watched)
    problem = problem_of(small_study(), SMALL)
    trial = next(iter(trials_in(problem, SMALL)))
    (outcome,) = Runner(Devices(memory_bytes=80 * GB))(problem.table, [trial])
    assert steps == [SMALL.steps] + [0] * (jax.device_count() - 1)
    assert outcome.device == 0
