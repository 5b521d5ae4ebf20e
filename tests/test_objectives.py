from dataclasses import replace

import numpy as np
import pytest
import torch

from odrl_torch import ODRL
from odrl_torch.data.study import make_study
from odrl_torch.datasets import simulate
from odrl_torch.errors import InputError
from odrl_torch.functional import double_residual
from odrl_torch.problems.gains import OBJECTIVES, check_objective, needs_arm_means, two_arm_gains
from odrl_torch.problems.nuisances import Nuisances

MEANS, PI = np.array([2.0, 5.0]), 0.2


def one_cell(pi=PI, means=MEANS, **options):
    """Ten rows that share their covariates, in exactly the true shares and without noise."""
    arm = (np.arange(10) < 10 * PI).astype(int)
    study = make_study(np.zeros((10, 1)), MEANS[arm], treatment=arm, **options)
    propensity, arm_means = np.tile([1 - pi, pi], (10, 1)), np.tile(means, (10, 1))
    return study, Nuisances(propensity, (propensity * arm_means).sum(axis=1), arm_means, np.arange(10) % 2)


def effect(objective, study, nuisances):
    z, overlap = two_arm_gains(study, nuisances, objective)
    return 2 * z.mean() / overlap.mean()


@pytest.mark.parametrize("objective", OBJECTIVES)
@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({}, 3),
        ({"cost": 1}, 2),
        ({"higher_is_better": False}, -3),
        ({"higher_is_better": False, "cost": 1}, -4),
    ],
)
def test_every_objective_has_the_net_effect_as_its_mean(objective, options, expected):
    study, nuisances = one_cell(**options)
    if not needs_arm_means(objective, 2):
        nuisances = replace(nuisances, arm_means=None)
    assert effect(objective, study, nuisances) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("objective", "treated", "control"),
    [
        ("inverse_weighting", 5 / 0.2, -2 / 0.8),
        ("residual_weighting", 2.5 / 0.2, 0.5 / 0.8),
        ("doubly_robust", 3 + 1 / 0.2, 3 - 1 / 0.8),
        ("retargeting", 0.64 * (3 + 1 / 0.2), 0.64 * (3 - 1 / 0.8)),
    ],
)
def test_the_scores_match_their_formulas(objective, treated, control):
    z, _ = two_arm_gains(*one_cell(means=[1.0, 4.0]), objective)
    assert 2 * z[[0, -1]] == pytest.approx([treated, control])


@pytest.mark.parametrize("objective", OBJECTIVES[1:])
def test_only_the_doubly_robust_scores_survive_a_wrong_propensity(objective):
    assert effect(objective, *one_cell(means=[7.0, -1.0])) == pytest.approx(3)
    survives = effect(objective, *one_cell(pi=0.6)) == pytest.approx(3)
    assert survives == (objective in ("doubly_robust", "retargeting"))


def test_the_pipelines_z_is_the_public_double_residual():
    study, nuisances = one_cell(pi=0.4)
    columns = 2.0 * study.arm - 1, study.outcome, 2 * nuisances.propensity[:, 1] - 1, nuisances.outcome_mean
    np.testing.assert_allclose(
        two_arm_gains(study, nuisances)[0], double_residual(*map(torch.tensor, columns))
    )


def test_unknown_objectives_and_several_arms_are_refused_by_name():
    check_objective("odrl", 3)
    with pytest.raises(InputError, match="Did you mean 'doubly_robust'"):
        check_objective("doubly robust", 2)
    with pytest.raises(InputError, match="'retargeting' compares two arms, but there are 3"):
        check_objective("retargeting", 3)


@pytest.mark.usefixtures("brief_effects")
@pytest.mark.slow
def test_each_objective_reaches_the_rule_and_is_saved(tmp_path):
    study, new = simulate(3, 400, random_state=0), simulate(3, 1000, random_state=1)
    scores = set()
    for objective in OBJECTIVES:
        policy = ODRL("linear", "linear", random_state=0, objective=objective)
        policy.fit(study.X, study.y, treatment=study.treatment).save(tmp_path / objective)
        assert new.regret(policy.predict(new.X)) < 0.05
        assert ODRL.load(tmp_path / objective).objective == objective
        scores.add(policy.decision_function(new.X[:1]).item())
    assert len(scores) == len(OBJECTIVES)
