"""Copied rows and repeated people are noticed, and tables that repeat by nature are left alone."""

import numpy as np
import pandas as pd
import pytest
from sklearn.preprocessing import PolynomialFeatures, SplineTransformer

from odrl_torch.checks.repeats import find_repeats
from odrl_torch.checks.sketch import make_sketch, seen_share
from odrl_torch.data.schema import as_covariates

N = 1000


def find(X, y, arm):
    return find_repeats(as_covariates(X), np.asarray(y, float), np.asarray(arm))


def dependent(kind, rng):
    """Covariates, outcomes and arms, and each row's person."""
    person = rng.permutation(np.arange(N) // 5)
    x, y, arm = rng.normal(size=(N, 5)), rng.normal(size=N), rng.integers(0, 2, N)
    rounded = np.round([50, 170, 75, 0.5, 0.5] + x * [12, 9, 14, 0.2, 0.2])
    if kind in ("resampled", "a tenth copied", "discrete copies", "thirty flags"):
        person = np.r_[:900, :100] if kind == "a tenth copied" else rng.integers(0, N, N)
        x = {"discrete copies": (x > 0) * 1, "thirty flags": rng.integers(0, 2, (N, 30))}.get(kind, x)
        return x[person], (y > 0 if kind == "thirty flags" else y)[person], arm[person], person
    visits = np.column_stack([rng.normal(size=(N, 3)).round(1), rng.integers(0, 5, N)])
    X = {
        "visits": x[person],
        "new arm each visit": x[person],
        "changing columns": np.column_stack([x[person, :2], visits]),
        "rounded baseline": np.column_stack([rounded[person], visits]),
        "measured with error": x[person] + rng.normal(0, 0.05, x.shape),
        "measured with much error": x[person] + rng.normal(0, 0.25, x.shape),
    }[kind]
    return X, y[person] + rng.normal(size=N), arm if kind == "new arm each visit" else arm[person], person


def independent(kind, rng, n=N):
    """Rows that repeat by nature, with outcomes and arms that depend strongly on them."""
    levels, age = rng.integers(0, [2, 3, 4, 5, 3, 3], (n, 6)), rng.integers(20, 80, (n, 1))
    height, weight = rng.normal([170, 75], [8, 12], (n, 2)).round().T
    frailty, noise = rng.normal(size=(n, 1)), rng.normal(size=(n, 3))
    X = {
        "three flags": lambda: levels[:, :3] % 2,
        "age and categories": lambda: np.column_stack([age, levels[:, :4]]),
        "dummies": lambda: pd.get_dummies(pd.DataFrame(levels).astype(str)).to_numpy(float),
        "products": lambda: PolynomialFeatures(3).fit_transform(levels[:, 1:4] + 1),
        "splines": lambda: np.column_stack([age, age**2, SplineTransformer().fit_transform(age), noise]),
        "body mass": lambda: np.column_stack([height, weight, weight / height**2]),
        "comorbidities": lambda: (2 * frailty + rng.normal(size=(n, 20)) > 1.5) * 1,
        "mostly zero": lambda: np.column_stack([(frailty > 0.5) * np.exp(noise), levels[:, :2]]),
        "many levels": lambda: np.column_stack([rng.integers(0, 300, n), levels[:, 0]]),
        "collinear": lambda: frailty + 0.01 * noise,
        "continuous": lambda: noise,
    }[kind]().astype(float)
    signal = (X - X.mean(axis=0)) / (X.std(axis=0) + 1e-9) @ rng.normal(size=X.shape[1])
    signal *= 2 / signal.std()
    return X, signal + rng.normal(size=n), (signal + rng.logistic(size=n) > 0) * 1


GROUPED = ["resampled", "a tenth copied", "discrete copies", "thirty flags", "visits", "new arm each visit"]
GROUPED += ["changing columns", "rounded baseline"]
NEAR = ["measured with error", "measured with much error"]
NATURAL = ["three flags", "age and categories", "dummies", "products", "splines", "body mass"]
NATURAL += ["comorbidities", "mostly zero", "many levels", "collinear", "continuous"]


@pytest.mark.parametrize("kind", GROUPED)
def test_each_person_becomes_one_cluster(kind):
    *study, person = dependent(kind, np.random.default_rng(0))
    repeats, groups = find(*study)
    assert "groups=" in repeats.message
    assert pd.Series(groups).groupby(person).nunique().max() == 1
    assert groups.max() + 1 > 0.95 * len(set(person))


@pytest.mark.parametrize("kind", NEAR)
def test_near_copies_are_noticed_though_they_cannot_be_grouped(kind):
    repeats, groups = find(*dependent(kind, np.random.default_rng(0))[:3])
    assert (repeats.grouped, groups) == (False, None)


@pytest.mark.parametrize("n", [200, 3000])
@pytest.mark.parametrize("kind", NATURAL)
def test_rows_that_repeat_by_nature_are_left_alone(kind, n):
    X, y, arm = independent(kind, np.random.default_rng(0), n)
    for outcome in (y, y.round(1), y > 0):
        assert find(X, outcome, arm) == (None, None)


def test_copies_are_found_in_a_table_longer_than_the_sample():
    rng = np.random.default_rng(0)
    person = rng.permutation(200_000) // 2
    X, y, arm = rng.normal(size=(100_000, 3)), rng.normal(size=100_000), rng.integers(0, 2, 100_000)
    assert np.array_equal(find(X[person], y[person], arm[person])[1], pd.factorize(person)[0])


@pytest.mark.parametrize("kind", ["resampled", "changing columns"])
def test_the_sketch_knows_people_who_are_on_both_sides_of_a_split(kind):
    X, y, arm, person = dependent(kind, np.random.default_rng(0))
    repeats, groups = find(X[:600], y[:600], arm[:600])
    sketch = make_sketch(as_covariates(X[:600]), groups, repeats)
    shared = np.isin(np.unique(person[600:]), person[:600]).mean()
    assert seen_share(sketch, as_covariates(X[600:])) == pytest.approx(shared, abs=0.12)
    assert seen_share(sketch, as_covariates(dependent(kind, np.random.default_rng(1))[0])) == 0


def test_a_blind_or_absent_sketch_says_that_it_cannot_tell():
    flags = np.random.default_rng(0).integers(0, 2, (N, 3))
    assert np.isnan(seen_share(make_sketch(as_covariates(flags)), as_covariates(flags[1:])))
    assert np.isnan(seen_share(None, as_covariates(flags)))


def test_new_rows_from_the_same_sites_are_not_taken_for_training_rows():
    old, new = (np.random.default_rng(seed).integers(0, 5, (N, 4)) for seed in (0, 1))
    assert not seen_share(make_sketch(as_covariates(old), old[:, 0]), as_covariates(new)) > 0
