from dataclasses import replace
from itertools import combinations
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
from matplotlib.colors import to_rgb

from jaxstress import InputWarning
from jaxstress.report.figures import label_looks, new_figure, series
from jaxstress.report.run.charts import GAP_SLICES, attention_charts, places_of, shrink_maps
from jaxstress.report.run.page import Report
from jaxstress.report.timeline import as_strip, draw_line, prediction_figure
from tests.report import builders


def test_a_second_recording_follows_the_first_after_a_gap():
    places = places_of(np.array([0.0, 6, 18, 0, 6]))
    assert places.tolist() == [0, 1, 3, 4 + GAP_SLICES, 5 + GAP_SLICES]


def test_a_long_recording_is_averaged_and_breaks_where_nothing_is_known():
    strip = as_strip(pd.DataFrame({"p": [0, 1, np.nan, 0.25, 1]}), [0, 1, 2, 3, 6])
    line = draw_line(new_figure(1).add_subplot(), [strip["p"]], 2)
    np.testing.assert_array_equal(line.get_ydata(), [0.5, 0.25, np.nan, 1, np.nan])
    np.testing.assert_allclose(line.get_xdata()[:4], [0.1, 0.3, 0.5, 0.7])
    assert np.flatnonzero(line.get_markevery()).tolist() == [3]


def test_labels_states_and_episodes_are_marked_at_their_minutes():
    rows = pd.DataFrame({"subject": "a", "recording": "r", "start_s": 6.0 * np.arange(40)})
    rows = rows.assign(p_stress=0.5, label=np.repeat(["", "stress"], 20), state="ok")
    rows["p_non-stress"] = 0.5
    rows.loc[5:9, "state"] = "not-worn"
    episodes = rows[:1].assign(start_s=150, end_s=180)
    *marks, _ = prediction_figure(rows, builders.BINARY, episodes).axes[0].collections
    minutes = [path.get_extents().intervalx for each in marks for path in each.get_paths()]
    np.testing.assert_allclose(minutes, [(2, 4), (0.5, 1), (2.5, 3)])


def test_a_long_context_is_averaged_apart_from_its_summary():
    weights = np.array([[[[0.0, 0.04] * 4 + [0.1, 0.04] * 4 + [0.22]]]])
    np.testing.assert_allclose(shrink_maps(weights, 16).ravel(), [0.02] * 4 + [0.07] * 4 + [0.22])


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
    axes = prediction_figure(rows, builders.BINARY, None).axes[0]
    (line,), shades = axes.lines, axes.collections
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
        assert report.charts["subjects"].files(pdf=True)["figures/subjects.pdf"].startswith(b"%PDF")
