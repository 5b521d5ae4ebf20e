"""Take up a second stage that the user ran with their own Trainer."""

from typing import Any

from sklearn.base import clone

from odrl_torch.errors import InputError
from odrl_torch.pipeline.fitting import Fit, Recipe, assemble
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
    settings, net = module.hparams, module.net
    if settings["prices"] is not None:
        raise InputError("A module with prices holds a rule for each price, not one policy. Leave them out.")
    if not net.scaler.fitted:
        raise InputError("The module has not been trained. Call Trainer.fit(module, data) first.")
    if net.n_features != data.n_features:
        raise InputError(
            f"The module reads {net.n_features} columns, but this DataModule gives {data.n_features}. Pass "
            "the one that it trained on."
        )
    hidden = tuple(weight.shape[1] for weight in net.mlp.weights[:-1])
    rule = NetRule(hidden, loss=settings["loss"], learning_rate=settings["learning_rate"])
    recipe = Recipe(clone(rule), data.settings["nuisance"], data.settings["n_folds"])
    scorer = net_scorer(net, data.problem.study.tailored.schema, data.design, [])
    policy = assemble(data.problem, data.nuisances, rule.holding(scorer).scorer_, recipe, data.seed)
    return Fit(policy, rule, data.nuisances), recipe
