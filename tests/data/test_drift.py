"""New rows beside the training rows."""

import warnings

import numpy as np
import pandas as pd
import pytest

from odrl_torch.checks.drift import make_profile, profile_of_design, warn_of_drift, warn_of_outcome_drift
from odrl_torch.data.design import Design
from odrl_torch.data.schema import as_covariates
from odrl_torch.errors import DataWarning

pytestmark = pytest.mark.filterwarnings("error")


def people(n, seed):
    rng = np.random.default_rng(seed)
    return pd.DataFrame(
        {
            "weight": rng.normal(75, 12, n),
            "change": rng.normal(size=n),
            "spend": rng.lognormal(3, 1, n) * (rng.random(n) < 0.15),
            "smoker": rng.integers(0, 2, n),
            "grade": rng.choice([0.1, 0.2, 0.3, np.nan], n),
            "town": rng.choice(["Bern", "Genf"], n),
        }
    )


TRAINING = as_covariates(people(1000, 0))
PROFILE = make_profile(TRAINING, TRAINING.values[:, 0])


def compare(X, profile=PROFILE, positions=None):
    warn_of_drift(profile, TRAINING.schema.read(X), positions)


@pytest.mark.parametrize(
    ("column", "factor", "shift"),
    [
        ("weight", 2.2, 0),
        ("weight", 1, 12),
        ("change", 100, 0),
        ("change", 0.01, 0),
        ("change", 2.54, 0),
        ("spend", 100, 0),
        ("smoker", 1, 1),
        ("grade", 100, 0),
    ],
)
def test_other_units_or_a_shift_draw_a_warning_that_names_the_column(column, factor, shift):
    X = people(500, 1)
    with pytest.warns(DataWarning, match=f"^Column '{column}' is unlike") as caught:
        compare(X.assign(**{column: factor * X[column] + shift}))
    assert "Others" not in str(caught[0].message)


@pytest.mark.parametrize("n", [1, 5, 20, 50, 300, 5000])
def test_sampling_noise_and_single_precision_draw_none(n):
    for seed in range(1, 30):
        compare(people(n, seed).astype({"grade": np.float32}))


def test_one_group_of_people_and_a_column_that_the_rule_ignores_draw_none():
    X = people(500, 1)
    compare(X[(X.smoker == 1) & (X.town == "Bern")])
    compare(X.assign(weight=0), positions=[1, 2])


def test_times_in_days_for_months_draw_a_warning():
    times = people(200, 1).weight.to_numpy()
    warn_of_outcome_drift(PROFILE, times, "time")
    with pytest.warns(DataWarning, match="outcome 'time' is unlike"):
        warn_of_outcome_drift(PROFILE, 30 * times, "time")


def test_means_and_deviations_alone_show_a_large_change():
    rough, X = profile_of_design(Design.fit(TRAINING), TRAINING.schema), people(500, 1)
    compare(X, rough)
    with pytest.warns(DataWarning, match="'change' is unlike"):
        compare(X.assign(change=100 * X.change), rough)


def test_a_profile_holds_no_value_of_any_row():
    assert not np.isin(PROFILE["cuts"][:2], TRAINING.values[:, :2]).any()


def test_empty_constant_and_extreme_columns_are_their_own_likeness():
    X = people(50, 0).assign(weight=np.nan, smoker=0, change=lambda X: 1e200 * X.change)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DataWarning)
        table = as_covariates(X)
    warn_of_drift(make_profile(table), table)
