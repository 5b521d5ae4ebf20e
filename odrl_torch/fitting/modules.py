"""Policies that hold a user's models: from their own Trainer, and from a saved folder."""

import copy
from collections.abc import Mapping
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple, TypeGuard

from sklearn.base import clone

from odrl_torch.checks.sketch import make_sketch
from odrl_torch.data.design import Design
from odrl_torch.data.study import Study
from odrl_torch.errors import InputError, ValidityWarning, collect_doubts, warn
from odrl_torch.fitting.first_stage import FirstStage
from odrl_torch.fitting.limits import check_limits, limit_scorer
from odrl_torch.fitting.policy import Fit, assemble
from odrl_torch.limits.kinds import Limits, dump_limits, read_limits
from odrl_torch.nuisance.learners import NAMED
from odrl_torch.persistence.migrations import migrate
from odrl_torch.persistence.policies import dump_policy, restore_policy
from odrl_torch.persistence.storage import from_bytes, to_bytes
from odrl_torch.policy.fitted import FittedPolicy
from odrl_torch.policy.net import NetScorer
from odrl_torch.policy.scorer import dump_scorer
from odrl_torch.rules.base import Rule, dump_setting, with_scorer
from odrl_torch.rules.net import NetRule
from odrl_torch.rules.registry import restore_setting
from odrl_torch.training.batches import VALIDATION_BATCH
from odrl_torch.training.nets import AlreadyTrained, suited_batch_size

if TYPE_CHECKING:  # Lightning takes seconds to load
    from torch import nn

    from odrl_torch.datamodule import CrossFitDataModule
    from odrl_torch.module import ODRLModule


class PackedPolicy(NamedTuple):
    """What a trained module keeps of its DataModule.

    Attributes:
        policy: The policy, with a stand-in for its rule.
        design: The encoding of a table, or None for other inputs.
        settings: The DataModule's, as keywords of ``ODRL``.
        batch_size: The DataModule's, which is known to fit in memory.
    """

    policy: FittedPolicy
    design: Design | None
    settings: dict[str, Any]
    batch_size: int | None


def pack_policy(
    first: FirstStage, seen: Study, design: Design | None, settings: dict[str, Any], batch_size: int | None
) -> bytes:
    """A ``PackedPolicy`` for a checkpoint. ``seen`` has the rows of ``first``, and those that validate."""
    policy = replace(
        assemble(first, sketch=False), sketch=make_sketch(seen.covariates, seen.groups, seen.repeats)
    )
    policy.summary["recommended_shares"] = None
    settings = settings | {"limits": dump_limits(settings["limits"]) or None}
    rest = {
        "design": design and design.to_dict(),
        "settings": dump_setting(settings),
        "batch_size": batch_size,
    }
    return to_bytes(dump_policy(policy) | rest)


def unpack_policy(packed: bytes) -> PackedPolicy:
    """The inverse of ``pack_policy``."""
    state = migrate(*from_bytes(packed))
    design = state["design"] and Design.from_dict(state["design"])
    return PackedPolicy(
        restore_policy(state), design, restore_setting(state["settings"]), state["batch_size"]
    )


def is_datamodule(value: object) -> TypeGuard["CrossFitDataModule"]:
    """``isinstance``, without loading Lightning."""
    return hasattr(type(value), "first_stage")


def fit_from_module(
    module: "ODRLModule",
    data: "CrossFitDataModule | None" = None,
    budget: float | None = None,
    limits: Limits = None,
) -> tuple[Fit, dict[str, Any]]:
    """A trained ``ODRLModule`` as a fit, and the settings of an estimator that holds it."""
    _check_module(module, data)
    if data is None:
        policy, design, settings, batch_size = _packed_by(module)
        schema, n_rows = policy.scorer.schema, policy.summary["n_rows"]
    else:
        _check_trained_on(module, data)
        design, settings, batch_size = data.design, data.settings, data.batch_size
        schema, n_rows = data.first_stage.study.tailored.schema, len(data.first_stage.study)
    rule = _rule_of(module, schema, design, batch_size or suited_batch_size(n_rows))
    settings = settings | {"rule": clone(rule).set_params(net=rule.net or AlreadyTrained())}
    learnt, added = read_limits(settings["limits"], settings["budget"]), read_limits(limits, budget)
    if learnt and added:
        raise InputError(
            "The module has already learnt under its DataModule's budget or limits. Leave budget= and "
            "limits= out of from_module."
        )
    if added:
        settings |= {"budget": budget, "limits": limits}
    if data is not None:
        fit = _limited_fit(rule, data.first_stage, settings, charged=bool(learnt) and design is not None)
        fit = fit._replace(nuisances=data.nuisances)
    elif learnt or added:
        raise InputError(
            "A budget or a limit is met by counting the training rows, which a checkpoint does not hold. "
            "Pass the DataModule too, as from_module(module, data), and save that policy."
        )
    else:
        fit = Fit(replace(policy, scorer=rule.scorer_), rule, None)
    fit.policy.summary.update(trained_by="trainer", denoised=settings["denoise"] and design is not None)
    return fit, settings


def _limited_fit(rule: Rule, first: FirstStage, settings: dict[str, Any], charged: bool) -> Fit:
    """The fit, within any limits. ``charged`` says whether the net was trained at their prices."""
    with collect_doubts() as doubts:
        if limits := read_limits(settings["limits"], settings["budget"]):
            check_limits(first.study, settings["limits"], settings["budget"])
            rule = limit_scorer(rule.scorer_, first, limits, charged=charged)
    policy = assemble(first, rule.scorer_)
    policy.add_doubts(doubt.saved for doubt in doubts)
    return Fit(policy, rule, None)


def _packed_by(module: "ODRLModule") -> PackedPolicy:
    if module.policy_state is None:
        raise InputError(
            "This module does not hold the encoding and the labels of its data, because it was trained on a "
            "plain loader or saved by an earlier release. Pass the DataModule that it was trained on, as "
            "from_module(module, data), or load a checkpoint that this release wrote."
        )
    return unpack_policy(module.policy_state)


def _check_module(module: object, data: object) -> None:
    from odrl_torch.module import ODRLModule  # loads Lightning, which takes seconds

    if not isinstance(module, ODRLModule) or not (data is None or is_datamodule(data)):
        raise InputError(
            "from_module needs a trained ODRLModule, with or without the CrossFitDataModule that it trained "
            f"on, but got {type(module).__name__} and {type(data).__name__}."
        )
    if module.hparams["prices"] is not None:
        raise InputError(
            "A module with prices= holds a rule for each price, and so is not one policy. Train one without."
        )
    if not module.trained:
        raise InputError("The module has not been trained. Call Trainer.fit(module, data) first.")


def _check_trained_on(module: "ODRLModule", data: "CrossFitDataModule") -> None:
    """Refuse a DataModule that differs from the module's in its inputs, arms, test rows or limits."""
    from odrl_torch.module import check_same_meaning

    check_same_meaning(module.meaning, data.meaning)
    width = module.standardize.statistics.shape[1] or None
    if (width, module.n_arms) != (data.table_width, data.n_arms):
        reads, gives = (f"{n} columns" if n else "inputs as they are" for n in (width, data.table_width))
        raise InputError(
            f"The module reads {reads} for {module.n_arms} arms, but this DataModule gives {gives} for "
            f"{data.n_arms}. Pass the one that it was trained on."
        )
    if module.meaning and (split := module.meaning["test_split"]) != data.meaning["test_split"]:
        raise InputError(
            f"The module was trained with test rows chosen by {split}, but this DataModule has "
            f"{data.meaning['test_split']}. Pass the one that it was trained on."
        )
    if module.policy_state is not None:
        both = unpack_policy(module.policy_state).settings, data.settings
        learnt, given = (dump_limits(settings["limits"], settings["budget"]) for settings in both)
        if learnt != given:
            raise InputError(
                f"The module learnt under the limits {learnt}, but this DataModule has {given}. Pass the one "
                "that it trained on. If that has none, from_module takes budget= and limits= itself."
            )


def _rule_of(module: "ODRLModule", schema: Any, design: Design | None, batch_size: int) -> NetRule:
    """A copy of the module's net, as a fitted rule."""
    from odrl_torch.policy.module import ModuleScorer, ScaledNet

    if module.scaler is not None:
        model = copy.deepcopy(ScaledNet(module.net, module.standardize, module.n_arms)).eval()
        scorer = ModuleScorer(
            schema, model, design, VALIDATION_BATCH if design else batch_size, in_place=True
        )
        return with_scorer(NetRule(net=AlreadyTrained(model.net), loss=module.hparams["loss"]), scorer)
    if design is None:
        raise InputError(
            "The built-in net can be a policy only on a standardised table. Train it on a DataModule with "
            "standardize=True."
        )
    hidden = tuple(weight.shape[1] for weight in module.net.mlp.weights[:-1])
    rule = NetRule(hidden, loss=module.hparams["loss"], learning_rate=module.hparams["learning_rate"])
    return with_scorer(rule, NetScorer(schema, design, module.net.arrays(), []))


def loading(net: "nn.Module | None") -> AbstractContextManager:
    """The context in which a saved policy's modules are restored into copies of ``net``, if that is given."""
    if net is None:
        return nullcontext()
    from odrl_torch.policy.module import restoring_into  # loads torch, which no other rule needs to decide

    return restoring_into(net)


def settings_for(net: "nn.Module | None", rule: object, policy: FittedPolicy) -> dict[str, Any]:
    """The estimator's settings that held modules before it was saved. Without a table, only one can serve."""
    if net is None:
        return {"rule__net": AlreadyTrained()} if policy.summary.get("trained_by") == "trainer" else {}
    from odrl_torch.policy.module import has_seen_outcomes

    trained = has_seen_outcomes(net, dump_scorer(policy.scorer))
    settings: dict[str, Any] = {}
    if isinstance(rule, NetRule):
        settings["rule__net"] = AlreadyTrained(net) if trained else net
    names = policy.summary["nuisance"]
    if not trained and not policy.schema.columns and set(names.values()) - set(NAMED):
        settings["nuisance"] = {role: name if name in NAMED else net for role, name in names.items()}
    return settings


def warn_if_not_saved(policy: FittedPolicy) -> None:
    """On saving, name the models that are left behind."""
    if names := _own_models(policy):
        warn(
            f"The nuisance models ({names}) are not saved, because loading runs no code. Deciding does not "
            "need them. To evaluate with them after loading, pass them as nuisance=.",
            ValidityWarning,
        )


def warn_if_replaced(policy: FittedPolicy, nuisance: object) -> None:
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
