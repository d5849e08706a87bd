from dataclasses import replace
from itertools import combinations
from xml.etree import ElementTree

import numpy as np
import pytest
from matplotlib.colors import to_rgb

from jaxstress import InputWarning
from jaxstress.report.figures import label_looks, series
from jaxstress.report.prediction import prediction_figure
from jaxstress.report.run.attention import attention_charts, shrunk
from jaxstress.report.run.page import Report
from jaxstress.report.run.timeline import GAP_SLICES, averaged, places_of
from tests.report import builders


def test_a_second_recording_follows_the_first_after_a_gap():
    places = places_of(np.array([0.0, 6, 18, 0, 6]))
    assert places.tolist() == [0, 1, 3, 4 + GAP_SLICES, 5 + GAP_SLICES]


def test_a_long_recording_is_averaged_and_breaks_where_nothing_is_known():
    found = averaged(np.array([0, 1, 2, 3, 6]), np.array([0, 1, np.nan, 0.25, 1]), 2)
    np.testing.assert_array_equal(found, [0.5, 0.25, np.nan, 1, np.nan])


def test_a_long_context_is_averaged_apart_from_its_summary():
    weights = np.array([[[[0.0, 0.04] * 4 + [0.1, 0.04] * 4 + [0.22]]]])
    np.testing.assert_allclose(shrunk(weights, 16).ravel(), [0.02] * 4 + [0.07] * 4 + [0.22])


def test_a_summary_key_is_named():
    run = replace(builders.run(), explanation=builders.explanation(queries=1, keys=6))
    (chart,) = attention_charts(run)
    assert "summary of all earlier slices; the query is the newest" in chart.caption


def test_lines_and_labels_differ_without_colour():
    assert len({(series(n)["marker"], series(n)["linestyle"]) for n in range(12)}) == 12

    def grey(look):
        return np.dot(to_rgb(look["facecolor"]), [0.299, 0.587, 0.114])

    for one, other in combinations(label_looks(["stress", *"abcdefg"]).values(), 2):
        assert one.get("hatch", "") != other.get("hatch", "") or abs(grey(one) - grey(other)) > 0.1


def test_no_shading_hides_a_prediction():
    rows = builders.run(["S2"]).timeline.assign(state="ok")
    line, *shades = prediction_figure(rows, builders.BINARY, None).axes[0].patches
    assert shades and all(each.zorder < line.zorder for each in shades)


@pytest.mark.draws
def test_a_figure_shows_its_tables_numbers_and_keeps_users_text():
    name = "$x^2$ </text>&休息"
    report = Report.of(builders.run([name, "S3"], classes=("stress", "_" + name)))
    bars = report.charts["subjects"].figure.axes[0].patches
    assert [each.get_width() for each in bars] == sorted(report.run.subjects["accuracy"])
    for chart in ("subjects", "timeline"):
        texts = ElementTree.fromstring(report.charts[chart].svg).itertext()
        assert name in texts
    with pytest.warns(InputWarning, match="lacks some letters"):
        assert report.charts["subjects"].pdf.startswith(b"%PDF")
