"""Regret and effect error of four other learners (the benchmarks extra), on the further problems."""

from collections.abc import Callable

import numpy as np
import pandas as pd
from sklearn.ensemble import HistGradientBoostingRegressor, VotingRegressor
from sklearn.linear_model import LogisticRegression, RidgeCV

from benchmarks.problems import draw, fresh_rows, weights_of
from odrl_torch.datasets import Simulation

FRESH_ROWS = 5000

Effect = Callable[[np.ndarray], np.ndarray]


def bcf(x: np.ndarray, y: np.ndarray, a: np.ndarray, weight: np.ndarray | None, seed: int) -> Effect:
    """The Bayesian causal forest of stochtree, with its defaults and a logistic propensity."""
    from stochtree import BCFModel

    model, propensity = BCFModel(), _logistic().fit(x, a, weight).predict_proba(x)[:, 1]
    model.sample(x, a, y, propensity, observation_weights=weight, general_params={"random_seed": seed})
    # Only the prognostic forest reads the propensity, so any value serves.
    return lambda new: model.predict(
        new, np.ones(len(new)), np.full(len(new), 0.5), type="mean", terms="cate"
    )


def forest(x: np.ndarray, y: np.ndarray, a: np.ndarray, weight: np.ndarray | None, seed: int) -> Effect:
    """The causal forest of EconML, on the mean of a ridge and a boosted outcome model."""
    from econml.dml import CausalForestDML

    outcome = VotingRegressor([("ridge", _ridge()), ("boosted", _boosted(seed))])
    model = CausalForestDML(
        model_y=outcome, model_t=_logistic(), discrete_treatment=True, cv=5, n_jobs=1, random_state=seed
    )
    return model.fit(y, a, X=x, sample_weight=weight).effect


def ridge(x: np.ndarray, y: np.ndarray, a: np.ndarray, weight: np.ndarray | None, seed: int) -> Effect:
    """A ridge regression in each arm, with the penalty chosen by leaving one out."""
    return _t_learner(_ridge, x, y, a, weight)


def boosted(x: np.ndarray, y: np.ndarray, a: np.ndarray, weight: np.ndarray | None, seed: int) -> Effect:
    """Shallow boosted trees in each arm, stopped early."""
    return _t_learner(lambda: _boosted(seed), x, y, a, weight)


def _logistic() -> LogisticRegression:
    return LogisticRegression(C=0.05)


def _ridge() -> RidgeCV:
    return RidgeCV(np.logspace(-2, 5, 29))


def _boosted(seed: int) -> HistGradientBoostingRegressor:
    return HistGradientBoostingRegressor(
        max_depth=3, max_bins=63, early_stopping=True, validation_fraction=0.2, random_state=seed
    )


def _t_learner(
    make: Callable, x: np.ndarray, y: np.ndarray, a: np.ndarray, weight: np.ndarray | None
) -> Effect:
    weight = np.ones(len(y)) if weight is None else weight
    control, treated = (make().fit(x[a == k], y[a == k], sample_weight=weight[a == k]) for k in (0, 1))
    return lambda new: treated.predict(new) - control.predict(new)


PEERS = {peer.__name__: peer for peer in (bcf, forest, ridge, boosted)}


def errors(test: Simulation, treats: np.ndarray, effect: np.ndarray) -> dict[str, float]:
    """The regret of the decisions, and the root mean squared error of the effects."""
    weight = weights_of(test)
    return {
        "regret": np.average(np.abs(test.tau) * (treats != (test.tau >= 0)), weights=weight),
        "rmse": np.sqrt(np.average((effect - test.tau) ** 2, weights=weight)),
    }


def replicate(case: str, seed: int) -> dict[str, float]:
    """A case is a peer and a problem, such as ``bcf:step@300``."""
    peer, problem = case.split(":")
    study, test = draw(problem, seed), fresh_rows(problem, seed, FRESH_ROWS)
    table = pd.get_dummies(study.X, dtype=float)
    fresh = pd.get_dummies(test.X, dtype=float).reindex(columns=table.columns, fill_value=0.0)
    x, new = (((part - table.mean()) / table.std()).to_numpy() for part in (table, fresh))
    weight = weights_of(study)
    weight = None if weight is None else weight / weight.mean()
    effect = np.ravel(PEERS[peer](x, study.y, (study.treatment > 0) * 1.0, weight, seed)(new))
    return errors(test, effect >= 0, effect)
