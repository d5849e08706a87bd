import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from sklearn.decomposition import FactorAnalysis

from jaxstress.psychometrics.diagnostics import compare_scales
from jaxstress.psychometrics.factors import (
    bartlett,
    cronbach_alpha,
    extract,
    kmo,
    likelihood_ratio,
    most_factors,
    promax,
    varimax,
)
from tests.psychometrics.builders import (
    BETWEEN,
    CORRELATION,
    ITEMS,
    PATTERN,
    drawn,
    questionnaire_of,
)

TABLE, _ = drawn()
ANSWERS = TABLE[ITEMS].to_numpy()
SAMPLE = np.corrcoef(ANSWERS.T)


def test_alpha_is_the_textbook_s():
    raw = 8 / 7 * (1 - ANSWERS.var(0).sum() / ANSWERS.sum(1).var())
    mean = SAMPLE[np.triu_indices(8, 1)].mean()
    assert cronbach_alpha(np.cov(ANSWERS.T)) == pytest.approx(raw)
    assert cronbach_alpha(SAMPLE) == pytest.approx(8 * mean / (1 + 7 * mean))


def test_kmo_agrees_with_correlations_of_residuals():
    centred, plain, partial = ANSWERS - ANSWERS.mean(0), 0, 0
    for pair in np.transpose(np.triu_indices(8, 1)):
        others, both = np.delete(centred, pair, 1), centred[:, pair]
        plain += np.corrcoef(both.T)[0, 1] ** 2
        partial += np.corrcoef((both - others @ np.linalg.lstsq(others, both)[0]).T)[0, 1] ** 2
    assert kmo(SAMPLE) == pytest.approx(plain / (plain + partial))


def test_both_tests_have_uniform_p_values_when_their_hypotheses_hold():
    rng = np.random.default_rng(0)
    noise = [bartlett(np.corrcoef(rng.normal(size=(8, 20))), 20).p for _ in range(300)]
    samples = rng.multivariate_normal(np.zeros(8), CORRELATION, (60, 200))
    fits = [extract(np.corrcoef(each.T), 2).discrepancy for each in samples]
    assert stats.kstest(noise, "uniform").pvalue > 0.01
    assert stats.kstest([likelihood_ratio(f, 200, 8, 2).p for f in fits], "uniform").pvalue > 0.01


def test_extraction_agrees_with_scikit_learn():
    theirs = FactorAnalysis(2, tol=1e-9, max_iter=5000, svd_method="lapack")
    theirs.fit(stats.zscore(ANSWERS))
    ours = extract(SAMPLE, 2)
    assert ours.converged
    np.testing.assert_allclose(ours.uniqueness, theirs.noise_variance_, atol=1e-3)
    np.testing.assert_allclose(np.abs(ours.loadings), np.abs(theirs.components_.T), atol=1e-3)


def test_factors_are_limited_by_degrees_of_freedom():
    assert [most_factors(items) for items in (3, 4, 5, 6, 18)] == [1, 1, 2, 3, 12]


def test_promax_recovers_planted_factors():
    pattern, between = promax(extract(CORRELATION, 2).loadings)
    pattern = pattern[:, np.argsort(-np.abs(pattern[0]))]
    np.testing.assert_allclose(np.abs(pattern), PATTERN, atol=0.02)
    np.testing.assert_allclose(np.abs(between), BETWEEN, atol=0.02)


@given(st.integers(0, 1000), st.integers(1, 4))
def test_rotation_keeps_the_model_and_no_small_turn_improves_varimax(seed, factors):
    def simplicity(loadings):
        return np.var(loadings**2 / np.sum(loadings**2, 1, keepdims=True), axis=0).sum()

    rng = np.random.default_rng(seed)
    loadings = rng.normal(size=(10, factors))
    pattern, between = promax(loadings)
    np.testing.assert_allclose(pattern @ between @ pattern.T, loadings @ loadings.T, atol=1e-8)
    best = varimax(loadings)
    for nudge in rng.normal(0, 0.01, (20, factors, factors)):
        turn = np.linalg.qr(np.eye(factors) + nudge)[0]
        assert simplicity(best @ turn) <= simplicity(best) + 1e-12


def test_a_contrast_of_two_conditions_is_a_squared_t_and_skips_gaps():
    table = TABLE.assign(b=TABLE.b.mask(TABLE.index == 2), c=1.0 * (TABLE.condition == "stress"))
    found = compare_scales(questionnaire_of(table), table.a.to_numpy())
    f = {(each.scale, each.contrast): each.f for each in found}
    for scale, column in (("QSI", table.a), ("item b", table.b)):
        pair = (column[table.condition == name].dropna() for name in ("stress", "rest"))
        assert f[scale, "stress vs rest"] == pytest.approx(stats.ttest_ind(*pair).statistic ** 2)
    assert np.isnan(f["item c", "all"])
