"""Learn a regime from its last stage back, one ordinary problem at a time."""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np
from tqdm import tqdm

from odrl_torch.checks.leaks import warn_about_study
from odrl_torch.data.stages import Stage, at_stage, history_names
from odrl_torch.errors import InputError, ODRLWarning, ValidityWarning, warn
from odrl_torch.fitting.policy import Recipe, check_recipe, first_stage, second_stage
from odrl_torch.persistence.storage import MANIFEST, read_model, write_model
from odrl_torch.policy.fitted import FittedPolicy
from odrl_torch.policy.regime import FittedRegime, Menu
from odrl_torch.problems.stages.backward import Predictions, backward, carried, fit_loss, step_problem
from odrl_torch.problems.stages.trajectories import Course, Leg, Step
from odrl_torch.rules.sample import Run
from odrl_torch.stats.folds import resolve_seed
from odrl_torch.training.devices import resolve_device
from odrl_torch.training.workplace import Workplace


def fit_regime(course: Course, recipe: Recipe, workdir: Path | None = None) -> FittedRegime:
    """Fit each stage to the outcome that would have followed under the later stages' rules."""
    seed = _seed(recipe, workdir)
    recipe = replace(recipe, random_state=seed)
    _check(course, recipe)
    folds, place = course.folds(recipe.n_folds, seed), Workplace(resolve_device(recipe.accelerator))
    policies: tuple[dict[Menu, FittedPolicy], ...] = tuple({} for _ in course.legs)
    n_steps = sum(len(leg.steps) for leg in course.legs)
    progress = tqdm(total=n_steps, unit="step", disable=not recipe.verbose)

    def choose(k: int, step: Step, menu: Menu, outcome: np.ndarray) -> np.ndarray:
        problem = step_problem(step, outcome)
        own = replace(_recipe(course.legs[k], recipe), sketch=recipe.sketch and k == 0)
        name = f"stage-{k + 1}"
        if course.legs[k].stage.open_to:
            name += "-arms-" + "-".join(map(str, menu))
        kept = workdir and workdir / "resume" / name
        _, nuisances = first_stage(problem, own, kept, folds=folds[step.rows], arm_means=k > 0)
        run = Run(recipe.accelerator, recipe.verbose, workdir, name, nuisances)
        policy = policies[k][menu] = second_stage(problem, nuisances, own, seed, run, effects=False).policy
        if k == 0:  # nothing comes before it
            return outcome[step.people]
        assert nuisances.arm_means is not None
        wanted = policy.arms(problem.study.tailored)[step.own]
        return carried(step, outcome, wanted, Predictions(nuisances.propensity, nuisances.arm_means))

    def visit(k: int, step: Step, outcome: np.ndarray) -> np.ndarray:
        progress.set_description(f"Stage {k + 1} of {len(course.legs)}")
        with warnings_about(course.legs[k].stage):
            if step.menu is None:
                predicted = fit_loss(step, outcome, recipe.nuisance, folds, seed, place)
                result = carried(step, outcome, step.wanted(course.legs[k].arm), predicted)
            else:
                result = choose(k, step, step.menu, outcome)
        progress.update()
        return result

    with progress:
        backward(course, visit)
    summary = {**course.facts(), "seed": seed, "stages": [_facts(leg) for leg in course.legs]}
    stages, codings = zip(*((leg.stage, leg.coding) for leg in course.legs), strict=True)
    return FittedRegime(stages, codings, policies, summary)


def warn_about_course(course: Course) -> None:
    """Warn of IDs, leaks and codes for missing, among the people who were followed to the end."""
    _warn_of_unadjusted_rewards([leg.stage for leg in course.legs])
    lost = np.zeros(len(course), bool)
    for step in (step for leg in course.legs for step in leg.steps if step.menu is None):
        lost[step.rows[step.study.arm == 0]] = True
    outcome = course.outcome
    for leg in reversed(course.legs):
        outcome = outcome + leg.earned
        with warnings_about(leg.stage):
            for step in leg.choices:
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


@contextmanager
def warnings_about(stage: Stage) -> Iterator[None]:
    """Say in the library's warnings which stage they are about."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ODRLWarning)
        yield
    for record in caught:
        if isinstance(found := record.message, ODRLWarning):
            text = f"At stage {stage.treatment!r}: {found}"
            warn(text, type(found), remedies=found.remedies, topic=found.topic)
        else:
            warnings.warn_explicit(found, record.category, record.filename, record.lineno)


def _recipe(leg: Leg, recipe: Recipe) -> Recipe:
    return recipe if leg.stage.rule is None else replace(recipe, rule=leg.stage.rule)


def _check(course: Course, recipe: Recipe) -> None:
    for leg in course.legs:
        with at_stage(leg.stage):
            if not leg.choices:
                raise InputError(
                    "No one had two or more arms open, so there is no rule to learn. Check open_to=."
                )
            for step in leg.choices:
                check_recipe(_recipe(leg, recipe), step_problem(step, course.outcome))


def _seed(recipe: Recipe, workdir: Path | None) -> int:
    """A seed that was drawn is kept in the work folder, so that a resumed fit has the same folds."""
    if recipe.random_state is not None or workdir is None:
        return resolve_seed(recipe.random_state)
    folder = workdir / "resume" / "seed"
    if not (folder / MANIFEST).exists():
        write_model(folder, {"seed": resolve_seed(None)})
    return read_model(folder).state["seed"]


def _facts(leg: Leg) -> dict[str, int]:
    choosing = sum(len(step.people) for step in leg.choices)
    return {"facing": int(leg.facing.sum()), "choosing": choosing, "lost": leg.n_lost}
