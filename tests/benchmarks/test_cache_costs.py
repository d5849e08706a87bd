import pandas as pd
import pytest

from benchmarks.caches import draw, read_accuracy, verdict
from benchmarks.harness import random_model
from jaxstress import Settings
from jaxstress.lab.measurements import count_cost


def measured(gains):
    shared = {"cache": "score", "ours_s": 1.0, "state_bytes": 1, "flops": 1}
    return pd.DataFrame([shared | {"context": c, "peer_s": gain} for c, gain in gains.items()])


def test_flops_count_every_round():
    narrow, wide = (
        count_cost(random_model(3, Settings(cache="kv", hidden=h))[0]) for h in (32, 64)
    )
    # Nine blocks, two layers, a multiplication and an addition for each new weight.
    assert wide.flops - narrow.flops == pytest.approx(9 * 2 * 2 * 16 * 32, rel=0.1)
    assert wide.state_bytes == pytest.approx(9 * 2 * 16 * 5 * 4, rel=0.1)


def test_caching_pays_only_where_the_gain_exceeds_the_scatter():
    assert "of 5, 50 slices" in verdict(measured({5: 1.3, 20: 1.05, 50: 1.2, 150: 0.8}))
    assert "no context" in verdict(measured({5: 1.0, 20: 0.9}))


def test_accuracy_is_the_mean_of_a_caches_rows(tmp_path):
    (tmp_path / "sweep.csv").write_text("cache,seed,accuracy\nkv,0,0.5\nkv,1,1\nscore,0,0.9\n")
    assert read_accuracy(tmp_path / "sweep.csv") == {"kv": 0.75, "score": 0.9}


def test_the_figure_is_a_png(tmp_path):
    draw(measured({5: 1.0, 20: 2.0}), tmp_path / "caches.png")
    assert (tmp_path / "caches.png").read_bytes().startswith(b"\x89PNG")
