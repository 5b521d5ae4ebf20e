import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from odrl_torch.errors import InputError
from odrl_torch.stats.folds import check_folds, make_folds, resolve_seed

QUICK = settings(max_examples=60, derandomize=True, deadline=None, database=None)


@QUICK
@given(st.lists(st.integers(0, 3), min_size=6, max_size=60), st.integers(2, 6), st.integers(0, 99))
def test_folds_and_strata_are_balanced_whatever_the_strata_are_called(strata, n_folds, seed):
    strata = np.array(strata)
    folds = make_folds(len(strata), n_folds, strata=strata, seed=seed)
    for rows in [folds, *(folds[strata == k] for k in range(4))]:
        assert np.ptp(np.bincount(rows, minlength=n_folds)) <= 1
    np.testing.assert_array_equal(folds, make_folds(len(strata), n_folds, strata=3 - strata, seed=seed))


@QUICK
@given(
    st.lists(st.tuples(st.integers(0, 1), st.integers(0, 12)), max_size=60),
    st.integers(2, 5),
    st.integers(0, 99),
)
def test_clusters_stay_whole_and_every_training_split_has_both_arms(rows, n_folds, seed):
    arm, groups = np.array([*rows, (0, 0), (0, 1), (1, 2), (1, 3), (0, 4)]).T
    folds = make_folds(len(arm), n_folds, strata=arm, groups=groups, seed=seed)
    assert set(folds) == set(range(n_folds))
    assert all(len(set(folds[groups == g])) == 1 for g in groups)
    assert all(set(arm[folds != k]) == {0, 1} for k in range(n_folds))


def test_three_treated_rows_reach_every_training_split():
    arm = np.arange(100) >= 97
    for seed in range(20):
        assert len(set(make_folds(100, 5, strata=arm, seed=seed)[arm])) == 3


def test_clusters_of_unequal_size_give_folds_of_similar_size_that_vary_with_the_seed():
    groups = np.repeat(np.arange(100), np.arange(1, 101))
    first, second = (make_folds(len(groups), 5, groups=groups, seed=seed) for seed in (0, 1))
    assert np.ptp(np.bincount(first)) < 0.1 * len(groups) / 5
    assert np.mean(first == second) < 0.5


def test_too_few_clusters_are_refused():
    with pytest.raises(InputError, match="at least 5 clusters, but got 2"):
        make_folds(10, 5, groups=np.arange(10) % 2, seed=0)


def test_a_users_folds_become_codes_unless_they_leak():
    assert check_folds(["b", "a", "b", "a"], 4, arm=np.array([0, 0, 1, 1])).tolist() == [1, 0, 1, 0]
    with pytest.raises(InputError, match="Fold 7 holds every row of one arm"):
        check_folds([7, 7, 8, 9], 4, arm=np.array([0, 0, 1, 1]))
    with pytest.raises(InputError, match="cluster of row 2"):
        check_folds([0, 0, 0, 1], 4, groups=np.array([0, 0, 1, 1]))
    with pytest.raises(InputError, match="at least 2 folds"):
        check_folds([0, 0], 2)


def test_fresh_seeds_differ_and_leave_the_global_generator_alone():
    before = np.random.get_state()  # noqa: NPY002
    assert len({resolve_seed(None) for _ in range(3)}) > 1
    np.testing.assert_equal(np.random.get_state(), before)  # noqa: NPY002
    assert resolve_seed(np.int64(4)) == 4
    with pytest.raises(InputError, match="random_state"):
        resolve_seed(-1)
