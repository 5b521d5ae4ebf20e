"""Policies that hold a user's models: from their own Trainer, and from a saved folder."""

import copy
from collections.abc import Mapping
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from typing import Any

import numpy as np
from sklearn.base import clone

from odrl_torch.errors import InputError, ValidityWarning, warn
from odrl_torch.fitting.first_stage import FirstStage
from odrl_torch.fitting.policy import Fit, Recipe, assemble
from odrl_torch.nuisance.learners import NAMED
from odrl_torch.policy.fitted import FittedPolicy
from odrl_torch.policy.scorer import dump_scorer
from odrl_torch.problems.nuisances import Nuisances
from odrl_torch.rules.net import NetRule
from odrl_torch.rules.net.convert import net_scorer


def module_fit(module: Any, data: Any) -> tuple[Fit, Recipe]:
    """A trained ``ODRLModule`` and its ``CrossFitDataModule`` as a fit, and the nearest recipe for refits."""
    from odrl_torch.module import ODRLModule  # loads Lightning, which takes seconds

    if not isinstance(module, ODRLModule) or not hasattr(data, "problem"):
        raise InputError(
            "from_module needs a trained ODRLModule and the CrossFitDataModule that it trained on, but got "
            f"{type(module).__name__} and {type(data).__name__}."
        )
    if module.hparams["prices"] is not None:
        raise InputError("A module with prices holds a rule for each price, not one policy. Leave them out.")
    if not module.trained:
        raise InputError("The module has not been trained. Call Trainer.fit(module, data) first.")
    if (width := module.standardize.statistics.shape[1] or None) != data.table_width:
        reads, gives = (f"{n} columns" if n else "inputs as they are" for n in (width, data.table_width))
        raise InputError(
            f"The module reads {reads}, but this DataModule gives {gives}. Pass the one that it trained on."
        )
    for key, value in (module.meaning or {}).items():
        if data.meaning[key] != value:
            raise InputError(
                f"The module was trained with {key} {value}, but this DataModule has {data.meaning[key]}. "
                "Pass the one that it trained on."
            )
    rule, scorer = _built_in(module, data) if module.scaler is None else _own(module, data)
    recipe = Recipe(clone(rule), data.settings["nuisance"], data.settings["n_folds"])
    problem, nuisances = data.problem, data.nuisances
    if data.test_share:  # or the test rows would train the effects, which an evaluation ranks them by
        problem, nuisances = problem.take(~data.is_test), _take(nuisances, ~data.is_test)
    policy = assemble(FirstStage(problem, nuisances, recipe.nuisance), rule.holding(scorer).scorer_)
    return Fit(policy, rule, data.nuisances), recipe


def loading(net: Any) -> AbstractContextManager:
    """The context in which a saved policy's modules are restored into copies of ``net``, if that is given."""
    if net is None:
        return nullcontext()
    from odrl_torch.policy.module import restoring_into  # loads torch, which no other rule needs to decide

    return restoring_into(net)


def settings_for(net: Any, rule: Any, policy: FittedPolicy) -> dict[str, Any]:
    """The estimator's settings that held modules before it was saved. Without a table, only one can serve."""
    if net is None:
        return {}
    from odrl_torch.policy.module import has_seen_outcomes
    from odrl_torch.training.nets import AlreadyTrained

    trained = has_seen_outcomes(net, dump_scorer(policy.scorer))
    settings: dict[str, Any] = {}
    if isinstance(rule, NetRule):
        settings["rule__net"] = AlreadyTrained(net) if trained else net
    names = policy.summary["nuisance"]
    if not trained and not policy.schema.columns and set(names.values()) - set(NAMED):
        settings["nuisance"] = {role: name if name in NAMED else net for role, name in names.items()}
    return settings


def _take(nuisances: Nuisances, rows: np.ndarray) -> Nuisances:
    arrays: Any = {name: part[rows] for name, part in vars(nuisances).items() if isinstance(part, np.ndarray)}
    return replace(nuisances, **arrays, details={})


def _built_in(module: Any, data: Any) -> tuple[NetRule, Any]:
    if data.design is None:
        raise InputError("The built-in net is a policy only on a standardised table. Leave standardize on.")
    hidden = tuple(weight.shape[1] for weight in module.net.mlp.weights[:-1])
    rule = NetRule(hidden, loss=module.hparams["loss"], learning_rate=module.hparams["learning_rate"])
    return rule, net_scorer(module.net, data.problem.study.tailored.schema, data.design, [])


def _own(module: Any, data: Any) -> tuple[NetRule, Any]:
    from odrl_torch.policy.module import ModuleScorer, ScaledNet
    from odrl_torch.training.batches import VALIDATION_BATCH
    from odrl_torch.training.nets import AlreadyTrained, suited_batch_size

    model = copy.deepcopy(ScaledNet(module.net, module.standardize)).eval()
    inputs = data.problem.study.tailored
    size = VALIDATION_BATCH if data.design else data.batch_size or suited_batch_size(len(inputs))
    rule = NetRule(net=AlreadyTrained(model.net), loss=module.hparams["loss"])
    return rule, ModuleScorer(inputs.schema, model, data.design, size, in_place=True)


def warn_if_not_saved(policy: FittedPolicy) -> None:
    """On saving, name the models that are left behind."""
    if names := _own_models(policy):
        warn(
            f"The nuisance models ({names}) are not saved, because loading runs no code. Deciding does not "
            "need them. To evaluate with them after loading, pass them as nuisance=.",
            ValidityWarning,
        )


def warn_if_replaced(policy: FittedPolicy, nuisance: Any) -> None:
    """On evaluating, say so where the setting ``nuisance`` has lost the models of the fit."""
    learners = nuisance.values() if isinstance(nuisance, Mapping) else [nuisance]
    if all(isinstance(learner, str) for learner in learners) and (names := _own_models(policy)):
        warn(
            f"The fit used nuisance models that are not saved ({names}), so this evaluation uses the "
            "library's own. To choose the models, pass nuisance=.",
            ValidityWarning,
        )


def _own_models(policy: FittedPolicy) -> str:
    return ", ".join(sorted(set(policy.summary["nuisance"].values()) - set(NAMED)))
