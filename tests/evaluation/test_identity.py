import numpy as np
import pytest
from scipy.stats import norm

from jaxstress.evaluation.metrics import probe


@pytest.mark.parametrize("distance", [0, 2])
def test_the_probe_reaches_the_best_accuracy_for_two_normal_people_of_any_share(distance):
    rng = np.random.default_rng(0)
    subject = (rng.random(20_000) < 0.2).astype(int)
    embeddings = rng.normal(size=(len(subject), 4)) * [1, 1, 100, 0]
    embeddings[:, 0] += distance * subject
    found = probe(embeddings, subject, np.arange(len(subject)) < 10_000)
    assert found.accuracy == pytest.approx(norm.cdf(distance / 2), abs=0.02)
    assert found.chance == 0.5
