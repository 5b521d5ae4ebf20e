"""The arithmetic of evaluation, against hand calculations and slow, obvious versions."""

import numpy as np
import pytest
from scipy import stats

from odrl_torch.errors import InputError
from odrl_torch.evaluation import Estimate, doubly_robust_scores, estimate_mean
from odrl_torch.inference.ranking import SHARES, percentiles, toc
from odrl_torch.problems.scores import overlap_scores, overlap_weights
from odrl_torch.stats.estimate import Sampling


def test_standard_errors_match_hand_calculations():
    plain, clustered = estimate_mean([1, 2, 3, 4]), estimate_mean([1, 1, 3, 3], groups=list("aabb"))
    assert (plain.value, plain.std_error) == pytest.approx((2.5, 0.6455), abs=1e-4)
    assert (clustered.value, clustered.std_error) == pytest.approx((2, 1))


def test_equal_clusters_give_the_t_interval_of_their_means():
    values = np.random.default_rng(0).normal(size=(6, 10))
    estimate = estimate_mean(values.ravel(), groups=np.repeat(np.arange(6), 10))
    reference = stats.ttest_1samp(values.mean(axis=1), 0)
    assert estimate.ci == pytest.approx(tuple(reference.confidence_interval(0.95)))
    assert estimate.interval(0.8) == pytest.approx(tuple(reference.confidence_interval(0.8)))


def test_weights_act_as_clustered_copies_and_their_scale_and_zeros_do_not_matter():
    values, counts = np.array([1.0, 5, 2, 8, 1e6]), np.array([1, 3, 2, 1, 0])
    copies = estimate_mean(np.repeat(values, counts), groups=np.repeat(np.arange(5), counts))
    weighted = estimate_mean(values, sample_weight=70 * counts)
    assert (weighted.value, *weighted.ci) == pytest.approx((copies.value, *copies.ci))


def test_intervals_cover_with_a_few_unequal_clusters():
    rng = np.random.default_rng(1)
    groups = np.repeat(np.arange(8), [60, 30, 10, 10, 5, 5, 5, 5])
    sampling = Sampling.of(len(groups), None, groups)
    intervals = [sampling.mean(rng.normal(size=8)[groups] + rng.normal(size=130)).ci for _ in range(1000)]
    assert np.mean([low < 0 < high for low, high in intervals]) > 0.92


def test_one_cluster_has_no_standard_error():
    with pytest.raises(InputError, match="at least 2 rows or clusters, but got 1"):
        estimate_mean([1, 2, 3], groups=[7, 7, 7])


def test_a_ratio_has_the_jackknife_standard_error():
    rng = np.random.default_rng(2)
    per = rng.random(2000)
    values = 3 * per + rng.normal(size=2000)
    left_out = (values.sum() - values) / (per.sum() - per)
    estimate = Sampling.of(2000, None, None).ratio(values, per)
    assert estimate.std_error == pytest.approx(np.sqrt(1999 * left_out.var()), rel=0.01)


def test_intervals_for_a_refitted_rule_cover_with_no_effect_where_plain_ones_do_not():
    rng, n, folds = np.random.default_rng(3), 200, np.arange(200) % 5
    sampling, covered = Sampling.of(n, None, None), []
    for _ in range(1000):
        x, effect = rng.normal(size=(n, 3)), rng.normal(size=n)
        treats = np.stack([x @ (effect[folds != k] @ x[folds != k]) > 0 for k in range(5)])
        values = np.take_along_axis(treats, (folds + np.arange(5)[:, None]) % 5, axis=0) * effect
        covered.append(
            [low < 0 < high for low, high in (sampling.mean(values[0]).ci, sampling.mean(values).ci)]
        )
    plain, widened = np.mean(covered, axis=0)
    assert plain < 0.925
    assert 0.95 < widened < 0.99


def test_a_stable_refitted_rule_pays_nothing():
    values, sampling = np.random.default_rng(4).normal(size=50), Sampling.of(50, None, None)
    assert sampling.mean(np.tile(values, (5, 1))) == sampling.mean(values)


def test_an_estimate_prints_to_its_precision_and_carries_its_mark():
    assert (
        str(Estimate(1e6 + 0.5, 0.02, 1e9)) == "1,000,000.500 (95% interval 1,000,000.461 to 1,000,000.539)"
    )
    assert str(Estimate(0.0, 0.0, 5, optimistic=True)) == "0 (95% interval 0 to 0; optimistic)"


def test_doubly_robust_scores_for_three_arms_with_and_without_a_floor():
    row = [4], [2], [[0.5, 0.3, 0.2]], [[1, 2, 3]]
    assert doubly_robust_scores(*row).tolist() == [[1, 2, 8]]
    assert doubly_robust_scores(*row, clip=0.25).tolist() == [[1, 2, 7]]


@pytest.mark.parametrize(
    ("arm", "propensity", "message"),
    [([-1], [[0.5, 0.5]], "indexes from 0 to 1"), ([0], [0.5], "shape"), ([0], [[0, 1]], "Set clip above 0")],
)
def test_doubly_robust_scores_refuse_what_they_would_misread(arm, propensity, message):
    with pytest.raises(InputError, match=message):
        doubly_robust_scores([1], arm, propensity, [[0, 0]])


def test_two_arm_overlap_scores_differ_by_the_product_of_residuals():
    rng = np.random.default_rng(5)
    pi, y, arm, means = rng.random(50), rng.normal(size=50), rng.integers(0, 2, 50), rng.normal(size=(50, 2))
    pi[:2] = 0, 1
    propensity = np.column_stack([1 - pi, pi])
    scores = overlap_scores(y - means[np.arange(50), arm], arm, means, overlap_weights(arm, propensity))
    m = (propensity * means).sum(axis=1)
    assert scores[:, 1] - scores[:, 0] == pytest.approx((arm - pi) * (y - m))


def test_overlap_scores_for_three_arms_are_unbiased_and_orthogonal():
    pi, mu, arm = np.array([0.6, 0.3, 0.1]), np.array([0.0, 1.0, 1.5]), np.arange(3)

    def error(step):
        guess = np.tile(pi + step * np.array([-1, 0.4, 0.6]), (3, 1))
        means = np.tile(mu + step * np.array([2, -1, 3]), (3, 1))
        scores = overlap_scores(mu - means[0], arm, means, overlap_weights(arm, guess))
        return np.abs(pi @ scores - mu / np.sum(1 / pi)).max()

    assert error(0) < 1e-15
    assert error(1e-3) / error(1e-4) == pytest.approx(100, rel=0.05)


def test_toc_matches_its_definition_with_ties():
    rng = np.random.default_rng(6)
    effect, ranking = rng.normal(size=60), rng.integers(0, 25, 60).astype(float)
    pooled = np.array([effect[ranking == rank].mean() for rank in sorted(ranking, reverse=True)])
    curve = np.array([pooled[:top].mean() - effect.mean() for top in range(1, 61)])
    found = toc(effect, ranking, Sampling.of(60, None, None), seed=0)
    assert found.autoc.value == pytest.approx(curve.mean())
    assert found.qini.value == pytest.approx(np.mean(np.arange(1, 61) / 60 * curve))
    assert [point.value for point in found.curve.values()] == pytest.approx(curve[2::3])


def test_the_weighted_toc_curve_is_that_of_repeated_rows():
    rng = np.random.default_rng(7)
    effect, ranking, counts = rng.normal(size=40), rng.normal(size=40), rng.integers(0, 4, 40)
    weighted = toc(effect, ranking, Sampling.of(40, counts * 1.0, None), seed=0)
    repeated = toc(
        np.repeat(effect, counts), np.repeat(ranking, counts), Sampling.of(counts.sum(), None, None), 0
    )
    for share in SHARES:
        assert weighted.curve[share].value == pytest.approx(repeated.curve[share].value)


def test_the_weighted_areas_are_those_of_repeated_rows_as_the_rows_grow_many():
    rng = np.random.default_rng(7)
    ranking, counts = rng.normal(size=4000), rng.integers(0, 4, 4000)
    effect, counts = ranking + rng.normal(size=4000), counts * np.where(ranking > 0, 3, 1)
    by_rank = np.repeat(effect, counts)[np.argsort(-np.repeat(ranking, counts))]
    top = np.arange(1, len(by_rank) + 1)
    curve = by_rank.cumsum() / top - by_rank.mean()
    found = toc(effect, ranking, Sampling.of(4000, counts * 1.0, None), seed=0)
    assert found.autoc.value == pytest.approx(curve.mean(), rel=0.005)
    assert found.qini.value == pytest.approx(np.mean(curve * top / len(top)), rel=0.005)


@pytest.mark.parametrize("size", [1, 5])
def test_toc_standard_errors_match_the_spread_over_samples(size):
    rng, groups = np.random.default_rng(8), np.repeat(np.arange(300), size)
    x, noise = rng.normal(size=(2, 500, 300))
    by_rank = np.take_along_axis(x + noise, np.argsort(-x), axis=1)
    autocs = (by_rank.cumsum(axis=1) / np.arange(1, 301)).mean(axis=1) - by_rank.mean(axis=1)
    sampling = Sampling.of(len(groups), None, groups)
    errors = [toc((x + noise)[i][groups], x[i][groups], sampling, i).autoc.std_error for i in range(5)]
    assert np.mean(errors) == pytest.approx(autocs.std(), rel=0.2)


def test_percentiles_give_ties_their_middle():
    assert percentiles(np.array([5.0, 1, 5, 9]), np.ones(4)).tolist() == [0.5, 0.125, 0.5, 0.875]
