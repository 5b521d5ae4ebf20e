"""Learn a regime from its last stage back, one ordinary problem at a time."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
from tqdm import tqdm

from odrl_torch.checks.leaks import warn_about_study
from odrl_torch.data.stages import Stage, at_stage, condition_labels, history_names
from odrl_torch.errors import InputError, ValidityWarning, warn
from odrl_torch.fitting.policy import Recipe, check_recipe, first_stage, second_stage
from odrl_torch.persistence.storage import MANIFEST, read_model, write_model
from odrl_torch.policy.fitted import FittedPolicy
from odrl_torch.policy.regime import FeasibleSet, FittedRegime
from odrl_torch.problems.stages.trajectories import (
    Predictions,
    StageData,
    Step,
    Trajectories,
    backward,
    fit_step,
    pseudo_outcome,
    step_problem,
)
from odrl_torch.rules.sample import Run
from odrl_torch.stats.folds import resolve_seed
from odrl_torch.training.context import TrainingContext
from odrl_torch.training.devices import resolve_device


def fit_regime(paths: Trajectories, recipe: Recipe, workdir: Path | None = None) -> FittedRegime:
    """Fit each stage to the outcome that would have followed under the later stages' rules."""
    seed = _seed(recipe, workdir)
    recipe = replace(recipe, random_state=seed)
    _check(paths, recipe)
    folds, context = paths.folds(recipe.n_folds, seed), TrainingContext(resolve_device(recipe.accelerator))
    policies: tuple[dict[FeasibleSet, FittedPolicy], ...] = tuple({} for _ in paths.stages)
    n_steps = sum(len(data.steps) for data in paths.stages)
    progress = tqdm(total=n_steps, unit="step", disable=not recipe.verbose)

    def choose(k: int, step: Step, feasible: FeasibleSet, outcome: np.ndarray) -> np.ndarray:
        problem = step_problem(step, outcome)
        own = replace(_recipe(paths.stages[k], recipe), sketch=recipe.sketch and k == 0)
        name = f"stage-{k + 1}"
        if paths.stages[k].stage.open_to:
            name += "-arms-" + "-".join(map(str, feasible))
        kept = workdir and workdir / "resume" / name
        first = first_stage(problem, own, kept, folds=folds[step.rows], arm_means=k > 0)
        run = Run(recipe.accelerator, recipe.verbose, workdir, name)
        policy = policies[k][feasible] = second_stage(first, own, run).policy
        if k == 0:  # nothing comes before it
            return outcome[step.people]
        wanted = policy.arms(problem.study.tailored)[step.own]
        return pseudo_outcome(step, outcome, wanted, Predictions.of(first.nuisances))

    def visit(k: int, step: Step, outcome: np.ndarray) -> np.ndarray:
        progress.set_description(f"Stage {k + 1} of {len(paths.stages)}")
        if step.feasible is None:
            predicted = fit_step(step, outcome, recipe.nuisance, folds, seed, context)
            result = pseudo_outcome(step, outcome, step.wanted(paths.stages[k].arm), predicted)
        else:
            result = choose(k, step, step.feasible, outcome)
        progress.update()
        return result

    with progress:
        backward(paths, visit)
    summary = {**paths.facts(), "seed": seed, "stages": [_facts(data) for data in paths.stages]}
    stages, codings = zip(*((data.stage, data.coding) for data in paths.stages), strict=True)
    summary["condition_labels"] = condition_labels(paths.table, stages)
    return FittedRegime(stages, codings, policies, summary)


def warn_about_trajectories(paths: Trajectories) -> None:
    """Warn of IDs, leaks and codes for missing, among the people who were followed to the end."""
    _warn_of_unadjusted_rewards([data.stage for data in paths.stages])
    lost = np.zeros(len(paths), bool)
    for step in (step for data in paths.stages for step in data.steps if step.is_dropout):
        lost[step.rows[step.study.arm == 0]] = True
    outcome = paths.outcome
    for data in reversed(paths.stages):
        outcome = outcome + data.earned
        with at_stage(data.stage):
            for step in data.choices:
                warn_about_study(step_problem(step, outcome).study.take(~lost[step.rows]))


def _warn_of_unadjusted_rewards(stages: Sequence[Stage]) -> None:
    """A reward comes before the later decisions, and confounds any that it guided."""
    for k, stage in enumerate(stages):
        known = {name.casefold() for name in history_names(stages, k)}
        unread = [one.reward for one in stages[:k] if one.reward and one.reward.casefold() not in known]
        if unread and stage.propensity is None:
            warn(
                f"The reward {unread[0]!r} comes before {stage.treatment!r}, but is not adjusted for there. "
                "If it guided that treatment, the estimates are confounded. List it among that stage's "
                "covariates, and use tailor= if the rule must not read it.",
                ValidityWarning,
            )
            return


def _recipe(data: StageData, recipe: Recipe) -> Recipe:
    return recipe if data.stage.rule is None else replace(recipe, rule=data.stage.rule)


def _check(paths: Trajectories, recipe: Recipe) -> None:
    for data in paths.stages:
        with at_stage(data.stage):
            if not data.choices:
                raise InputError(
                    "No one had two or more arms open, so there is no rule to learn. Check open_to=."
                )
            for step in data.choices:
                check_recipe(_recipe(data, recipe), step_problem(step, paths.outcome))


def _seed(recipe: Recipe, workdir: Path | None) -> int:
    """A seed that was drawn is kept in the work folder, so that a resumed fit has the same folds."""
    if recipe.random_state is not None or workdir is None:
        return resolve_seed(recipe.random_state)
    folder = workdir / "resume" / "seed"
    if not (folder / MANIFEST).exists():
        write_model(folder, {"seed": resolve_seed(None)})
    return read_model(folder).state["seed"]


def _facts(data: StageData) -> dict[str, int]:
    choosing = sum(len(step.people) for step in data.choices)
    return {"facing": int(data.facing.sum()), "choosing": choosing, "lost": data.n_lost}
