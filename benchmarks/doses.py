"""The regret of ``DoseODRL`` beside LightGBM, a ridge and EconML's forest, and its intervals' coverage."""

from functools import cache

import numpy as np
from sklearn.linear_model import RidgeCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import PolynomialFeatures, StandardScaler

from benchmarks.dose_designs import DESIGNS, UNSEEN
from benchmarks.runner import Benchmark
from odrl_torch import DoseODRL

ROWS, EVALUATED_ROWS, TEST_ROWS, TRUTH_ROWS = 800, 2000, 2000, 100_000
TEST_SEED, FIXED_FIT_SEED = 9_998, 9_999


def boosting(seed):
    from lightgbm import LGBMRegressor

    return LGBMRegressor(
        n_estimators=200, learning_rate=0.05, num_leaves=15, random_state=seed, verbose=-1, n_jobs=1
    )


def lightgbm_curves(X, y, dose, new, grid, seed):
    model = boosting(seed).fit(np.column_stack([X, dose]), y)
    return np.column_stack([model.predict(np.column_stack([new, np.full(len(new), a)])) for a in grid])


def ridge_curves(X, y, dose, new, grid, seed):
    """Each covariate, and its products with the dose and with its square."""

    def terms(x, a):
        x, a = np.column_stack([np.ones(len(x)), x]), np.reshape((a - dose.mean()) / dose.std(), (-1, 1))
        return np.hstack([x, x * a, x * a**2])

    model = make_pipeline(StandardScaler(), RidgeCV(np.logspace(-2, 4, 13))).fit(terms(X, dose), y)
    return np.column_stack([model.predict(terms(new, a)) for a in grid])


def forest_curves(X, y, dose, new, grid, seed):
    """A causal forest on a cubic in the dose."""
    from econml.dml import CausalForestDML
    from sklearn.multioutput import MultiOutputRegressor

    def cubic(a):
        return PolynomialFeatures(3, include_bias=False).fit_transform(
            (a[:, None] - dose.mean()) / dose.std()
        )

    small = boosting(seed).set_params(n_estimators=60, num_leaves=7)
    forest = CausalForestDML(model_y=small, model_t=MultiOutputRegressor(small), random_state=seed, n_jobs=1)
    return forest.fit(y, cubic(dose), X=X).const_marginal_effect(new) @ cubic(grid).T


PEERS = {"lightgbm": lightgbm_curves, "ridge": ridge_curves, "forest": forest_curves}


def peers(name, seed):
    """They choose among 41 quantiles of the doses given."""
    design = DESIGNS[name]
    (X, y, dose), new = design.draw(ROWS, seed), design.draw(TEST_ROWS, TEST_SEED)[0]
    grid = np.unique(np.quantile(dose, np.linspace(0.005, 0.995, 41), method="nearest"))
    advised = {peer: grid[fit(X, y, dose, new, grid, seed).argmax(axis=1)] for peer, fit in PEERS.items()}
    regrets = {peer: design.regret(new, doses) for peer, doses in advised.items()}
    return regrets | {"single_dose": min(design.regret(new, one) for one in grid)}


def regret(name, seed):
    design = DESIGNS[name]
    (X, y, dose), new = design.draw(ROWS, seed), design.draw(TEST_ROWS, TEST_SEED)[0]
    policy = DoseODRL(random_state=seed).fit(X, y, treatment=dose)
    doses = np.unique(np.quantile(dose, [0.1, 0.5, 0.7, 0.9], method="nearest"))
    low, high = policy.effect_interval(new, doses=doses[1:], reference=doses[0])
    means = design.mean(new.T, doses[:, None]).T
    effects = means[:, 1:] - means[:, :1]
    held = np.mean((low <= effects) & (effects <= high))
    return {"regret": design.regret(new, policy.predict(new)), "effects held": held}


@cache
def fixed_rule(name):
    """A rule, the people whose mean is the truth, and the doses that they were given and are advised."""
    X, y, dose = DESIGNS[name].draw(ROWS, FIXED_FIT_SEED)
    policy = DoseODRL(random_state=0).fit(X, y, treatment=dose)
    people, _, given = DESIGNS[name].draw(TRUTH_ROWS, TEST_SEED)
    return policy, people, given, policy.predict(people)


def coverage(name, seed):
    """The truth is the value of the very doses advised, with no smoothing."""
    design, (policy, people, given, advised) = DESIGNS[name], fixed_rule(name)
    X, y, dose = design.draw(EVALUATED_ROWS, seed)
    report, value = policy.evaluate(X, y, treatment=dose, random_state=seed), design.value(people, advised)
    over_single, over_practice = report.contrasts.values()
    pairs = {
        "value": (report.estimate, value),
        "over_single_dose": (over_single, value - design.value(people, report.best_dose)),
        "over_practice": (over_practice, value - design.value(people, given)),
    }
    covered = {key: found.ci[0] <= truth <= found.ci[1] for key, (found, truth) in pairs.items()}
    return covered | {
        "standardised_error": (report.value - value) / report.std_error,
        "claimed": report.beats_constants,
    }


REGRET = Benchmark("doses", regret, [*UNSEEN, "chen_4"], 4, peers=peers)
COVERAGE = Benchmark("doses-coverage", coverage, ["chen_4"], 40)
