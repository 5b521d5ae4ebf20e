import itertools

import numpy as np
import pytest
import torch
from scipy.stats import poisson

from odrl_torch.errors import InputError
from odrl_torch.functional import augmented_outcome, censored_outcome

TIMES = np.arange(25)


def poisson_mean(survival_rate, censoring_rate, target):
    """The stand-in's mean for T ~ Poisson(1.3) and C ~ Poisson(2), by enumeration."""
    t, c = np.array(list(itertools.product(TIMES, TIMES))).T
    curves = [np.tile(poisson.sf(TIMES, rate), (len(t), 1)) for rate in (survival_rate, censoring_rate)]
    tensors = map(torch.tensor, (np.minimum(t, c), t <= c, TIMES, *curves))
    outcome = censored_outcome(*tensors, horizon=3, target=target).numpy()
    return outcome @ (poisson.pmf(t, 1.3) * poisson.pmf(c, 2))


@pytest.mark.parametrize(
    ("target", "truth"), [("restricted_mean", 1.24353259), ("survival", poisson.sf(3, 1.3))]
)
def test_with_tied_times_the_mean_is_exact_if_either_curve_is_right(target, truth):
    for rates in ((1.3, 2), (2.9, 2), (1.3, 0.8)):
        assert poisson_mean(*rates, target) == pytest.approx(truth, abs=1e-8)
    assert abs(poisson_mean(2.9, 0.8, target) - truth) > 0.01


def slow_outcome(time, event, grid, survival, censoring, horizon, target):
    def f(t):
        return min(t, horizon) if target == "restricted_mean" else float(t > horizon)

    mass = dict(zip([*grid, np.inf], -np.diff([1, *survival, 0]), strict=True))

    def prognosis(t):
        later = {s: p for s, p in mass.items() if s > t}
        return sum(f(s) * p for s, p in later.items()) / sum(later.values())

    complete, followed, total = event or time >= horizon, 1.0, 0.0
    for t, after in zip(grid, censoring, strict=True):
        if t < min(time, horizon) or (t == time and not complete):
            total -= (1 - after / followed) * prognosis(t) / after
            followed = after
    return total + ((f(time) if event else f(np.inf)) if complete else prognosis(time)) / followed


@pytest.mark.parametrize("target", ["restricted_mean", "survival"])
@pytest.mark.parametrize("horizon", [0.5, 4, 4.2, 9])
def test_it_matches_the_written_out_sum_on_and_off_the_grid(target, horizon):
    rng, grid = np.random.default_rng(0), np.array([0, 1, 2.5, 4, 6])
    time, event = rng.integers(0, 16, 200) / 2, rng.random(200) < 0.5
    survival, censoring = rng.uniform(0.6, 1, (2, 200, 5)).cumprod(axis=2)
    fast = censored_outcome(
        *map(torch.tensor, (time, event, grid, survival, censoring)), horizon=horizon, target=target
    )
    rows = zip(time, event, survival, censoring, strict=True)
    slow = [slow_outcome(t, e, grid, s, c, horizon, target) for t, e, s, c in rows]
    np.testing.assert_allclose(fast, slow, atol=1e-10)


def test_a_survivor_of_a_curve_that_reached_zero_gets_a_finite_outcome():
    time, grid = torch.tensor([2.0]), torch.tensor([1.0])
    outcome = censored_outcome(time, torch.tensor([0]), grid, torch.zeros(1, 1), torch.ones(1, 1), horizon=5)
    assert outcome.tolist() == [2.0]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"event": [1, 2]}, "event must be 0 or 1"),
        ({"time": [-1.0, 1]}, "time must be 0 or more"),
        ({"grid": [2.0, 1]}, "grid must rise"),
        ({"survival": [[0.1, 0.2]] * 2}, "not its hazards"),
        ({"censoring": [[0.5, 0]] * 2}, "must be above 0, but got 0. Clip it"),
        ({"censoring": [[0.5, 0.5]]}, r"shape \(2, 2\)"),
    ],
)
def test_bad_curves_are_refused(change, message):
    curve = [[0.9, 0.8]] * 2
    given = {"time": [1.0, 2], "event": [0, 1], "grid": [1.0, 2], "survival": curve, "censoring": curve}
    with pytest.raises(InputError, match=message):
        censored_outcome(**{name: torch.tensor(v) for name, v in (given | change).items()}, horizon=3)


def test_a_missing_outcome_has_the_right_mean_if_either_model_is_right():
    def expectation(mean, chance):  # Y is 5, and is seen three times in ten
        outcome, seen = torch.tensor([5, torch.nan]), torch.tensor([1, 0])
        pseudo_outcome = augmented_outcome(outcome, seen, torch.full((2,), mean), torch.full((2,), chance))
        return float(pseudo_outcome @ torch.tensor([0.3, 0.7]))

    assert [expectation(1.0, 0.3), expectation(5.0, 0.9)] == pytest.approx([5, 5])
    assert expectation(1.0, 0.9) < 3
