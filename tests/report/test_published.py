from dataclasses import replace

import pytest

from jaxstress.experiment.run import Source
from jaxstress.report.run import tables
from jaxstress.settings.flat import Settings
from tests.report.builders import BINARY, WRIST, run

WESAD = Source("WESAD", False, WRIST, BINARY)


def published(data, settings):
    return tables.find_published(replace(run(), data=data, settings=settings))


@pytest.mark.parametrize(
    ("name", "sensors", "task", "expected"),
    [
        ("WESAD", WRIST[::-1], "three-class", ("5.1", 0.787, 0.676)),
        ("WESAD", WRIST[1:], "binary", ("5.1", 0.895, 0.865)),
        ("UBFC-Phys", ("wrist_bvp", "wrist_eda"), "binary", ("5.3", 0.862, 0.849)),
        ("MUSED", ("neck_emg", "shoulder_emg"), "four-class", ("5.4", 0.455, 0.406)),
    ],
)
def test_a_figure_is_found_by_study_sensors_and_task(name, sensors, task, expected):
    found = published(replace(WESAD, name=name, sensors=sensors), Settings(task=task))
    assert (found.table, *found.scores.values()) == expected


@pytest.mark.parametrize(
    ("change", "task"),
    [
        ({"simulated": True}, "binary"),
        ({"name": "my study"}, "binary"),
        ({"sensors": WRIST[:2]}, "binary"),
        ({}, "baseline-stress"),
    ],
)
def test_no_figure_is_given_for_anything_else(change, task):
    assert published(replace(WESAD, **change), Settings(task=task)) is None


@pytest.mark.parametrize(
    ("model", "task", "sensors", "expected"),
    [
        ("logistic", "binary", WRIST[1:], None),
        ("forest", "binary", WRIST, None),
        ("forest", "three-class", WRIST[1:], None),
        ("forest", "binary", WRIST[1:], {"accuracy": 0.9153}),
        ("forest", "qsi", WRIST[1:3], {"mae": 12.86}),
        ("bcsa", "qsi", WRIST[1:3], {"mae": 9.82}),
        ("bcsa", "qsi", WRIST, None),
    ],
)
def test_a_model_is_set_beside_its_own_paper(model, task, sensors, expected):
    found = published(replace(WESAD, sensors=sensors), Settings(model=model, task=task))
    assert (found and found.scores) == expected


def test_an_error_on_the_linear_index_stands_beside_no_figure():
    settings = Settings(task="qsi", linear_index=True)
    assert published(replace(WESAD, sensors=WRIST[1:3]), settings) is None
