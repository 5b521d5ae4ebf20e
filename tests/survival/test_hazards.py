from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy.optimize import approx_fprime

from odrl_torch.nuisance import hazards, nets
from odrl_torch.nuisance.hazards import Process, Timeline
from odrl_torch.stats.blending import mixing_weights
from odrl_torch.stats.kaplan_meier import kaplan_meier


def one_arm(time, event, *, of_censoring=False, horizon=12):
    n = len(time)
    time, event = np.asarray(time), np.asarray(event)
    failed = ~event & (time < horizon) if of_censoring else event & (time <= horizon)
    return Process(
        "failure",
        time,
        np.ones(n),
        failed=failed,
        left_first=event & of_censoring,
        labels=(0,),
        horizon=horizon,
    )


@pytest.mark.parametrize("of_censoring", [False, True])
def test_kaplan_meier_is_that_of_scikit_survival_and_the_constant_hazard_repeats_it(trial, of_censoring):
    reference = pytest.importorskip("sksurv.nonparametric").kaplan_meier_estimator
    _, time, columns, _ = trial()
    time, event, rows = time.to_numpy(), columns["event"], np.arange(400)
    times, curve = kaplan_meier(time, event, np.ones(400), of_censoring=of_censoring)
    np.testing.assert_allclose(curve, reference(event, time, reverse=of_censoring)[1], atol=1e-12)
    cells = Timeline.of(one_arm(time, event, of_censoring=of_censoring), rows)
    fitted = hazards.constant_hazard(cells, rows)(rows[:1]).at(times[times < 12])
    np.testing.assert_allclose(fitted[0, 0], curve[times < 12], atol=1e-7)


def test_many_distinct_times_share_a_bounded_number_of_cells_and_a_heavy_tie_keeps_its_own():
    time = np.append(np.random.default_rng(0).uniform(0, 10, 5000), np.full(500, 0.7))
    cells = Timeline.of(one_arm(time, np.ones(5500, bool)), np.arange(5500))
    assert 50 < len(cells.times) <= hazards.MOST_CELLS
    assert 0.7 in cells.times


def test_the_proportional_model_recovers_its_coefficient_from_heavily_tied_times():
    rng, rows = np.random.default_rng(0), np.arange(6000)
    x = rng.normal(size=(6000, 2))
    time = np.ceil(rng.exponential(2 * np.exp(-x[:, 0])))  # two in five fail in the first cell
    cells = Timeline.of(one_arm(time, np.ones(6000, bool)), rows)
    (hazard,) = hazards.proportional_hazards(cells, x.__getitem__, rows, [0.25])
    np.testing.assert_allclose(np.linalg.lstsq(x, hazard.log_risk(rows)[:, 0, 0])[0], [1, 0], atol=0.05)
    np.testing.assert_allclose(hazard.baseline[0, :3], 0.5, atol=0.04)


def test_the_written_out_gradients_are_those_of_the_likelihood(trial):
    X, time, columns, _ = trial(80)
    rng, rows = np.random.default_rng(0), np.arange(80)
    process = replace(one_arm(time, columns["event"]), arm=columns["treatment"], labels=(0, 1))
    cells = Timeline.of(replace(process, weight=rng.uniform(0.5, 2, 80)), rows)
    likelihood = hazards._Likelihood(cells, X.to_numpy(), rows)
    point = rng.random(2 * likelihood.scale.size + len(likelihood.level_scale))
    numeric = approx_fprime(point, lambda at: likelihood.loss(at, 0.5)[0])
    np.testing.assert_allclose(likelihood.loss(point, 0.5)[1], numeric, atol=1e-4)

    start = hazards.constant_hazard(cells, rows)
    picked, _, _, *parts = (part[0] for part in next(nets.HazardJob(start, rows, rows).batches(80, rng)))
    log_risk, spells = rng.normal(size=(4, 80)), cells.spells(picked)

    def loss(flat):
        risk = np.exp(flat.reshape(4, 80).T)
        return -np.mean(spells.weight * cells.log_likelihood(spells, start.baseline, risk))

    gradient = nets.hazard_gradient(*map(torch.tensor, (log_risk, *parts)))
    np.testing.assert_allclose(gradient.ravel(), approx_fprime(log_risk.ravel(), loss), atol=1e-5)


def test_the_mixture_finds_the_shares_that_made_the_rows():
    rng = np.random.default_rng(0)
    values = rng.normal(np.where(rng.random(4000) < 0.7, 0, 3))
    shares = mixing_weights(-((values[:, None] - [0, 3, 9]) ** 2) / 2, np.ones(4000))
    np.testing.assert_allclose(shares, [0.7, 0.3, 0], atol=0.03)
