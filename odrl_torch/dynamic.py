"""``DynamicODRL``: a sequence of decisions, learnt from the last one back."""

import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, clone
from sklearn.utils.validation import check_is_fitted

from odrl_torch.data.cells import Label
from odrl_torch.data.stages import Stage, as_table, for_evaluation, from_long, refuse_what_does_not_combine
from odrl_torch.errors import collect_doubts
from odrl_torch.evaluation.regime import RegimeEvaluation, cross_evaluate_regime, evaluate_regime
from odrl_torch.evaluation.result import keeping_doubts
from odrl_torch.fitting.estimators import recipe_of
from odrl_torch.fitting.modules import loading, settings_for, warn_if_not_saved
from odrl_torch.fitting.regime import fit_regime, warn_about_trajectories
from odrl_torch.persistence.policies import load_regime, reading, save_regime
from odrl_torch.policy.fitted import FittedPolicy
from odrl_torch.policy.regime import FittedRegime, decode
from odrl_torch.problems.stages.reading import read_trajectories
from odrl_torch.problems.stages.trajectories import Trajectories
from odrl_torch.report.summary import regime_account
from odrl_torch.rules.base import Rule, dump_setting
from odrl_torch.rules.registry import check_saveable, restore_setting

__all__ = ["DynamicODRL", "RegimeEvaluation", "Stage", "from_long"]

_READING = ("higher_is_better", "good_outcome", "missing_outcome")


class DynamicODRL(BaseEstimator):
    """Learn a sequence of decisions from one row a person. Each stage is an ordinary ``ODRL`` problem.

    Args:
        stages: The decisions, in order of time.
        rule: The rule class of each stage that names none, as for ``ODRL``.
        nuisance: The models of treatment and outcome, as for ``ODRL``. They also model loss to follow-up.
        n_folds: The number of cross-fitting folds, which are by person and shared by all stages.
        higher_is_better: The direction of a numeric outcome, and of the rewards.
        good_outcome: The better label of an outcome with two.
        missing_outcome: "model" corrects for outcomes that are missing at random given the whole history.
        random_state: The seed.
        verbose: Whether to show progress bars.
        accelerator: Where the nets train: "auto" takes a GPU if there is one.
        sketch: Whether to keep a coarse sketch of the training rows, by which ``evaluate`` recognises them.
        denoise: Whether each stage's rule learns from its effect model, as for ``ODRL``.
        budget: Not supported with stages. Give each Stage a cost instead.
        limits: Not supported with stages.
        baseline: Not supported with stages. Compare with a baseline in ``evaluate`` instead.
        horizon: Not supported with stages. Use survival to the end of the study as the outcome.
        cause: Not supported with stages.
        censored: Not supported with stages. Use a Stage's ``blank="lost"`` for those who were censored.

    Example:
        >>> from odrl_torch.datasets import simulate_stages
        >>> study = simulate_stages("delayed", 500, random_state=0)
        >>> stages = [Stage("a1", ["x1", "x2"]), Stage("a2", ["s1", "s2"])]
        >>> regime = DynamicODRL(stages, rule="linear", nuisance="linear", random_state=0)
        >>> regime.fit(study, study["y"]).predict({"x1": [-2, 2], "x2": [0, 0]}, stage="a1").tolist()
        [0, 1]
    """

    def __init__(
        self,
        stages: Sequence[Stage],
        *,
        rule: str | Rule = "net",
        nuisance: object = "net",
        n_folds: int = 5,
        higher_is_better: bool = True,
        good_outcome: object = None,
        missing_outcome: str = "error",
        random_state: int | None = None,
        verbose: bool = False,
        accelerator: str = "auto",
        sketch: bool = True,
        denoise: bool = True,
        budget: None = None,
        limits: None = None,
        baseline: None = None,
        horizon: None = None,
        cause: None = None,
        censored: None = None,
    ) -> None:
        self.stages = stages
        self.rule = rule
        self.nuisance = nuisance
        self.n_folds = n_folds
        self.higher_is_better = higher_is_better
        self.good_outcome = good_outcome
        self.missing_outcome = missing_outcome
        self.random_state = random_state
        self.verbose = verbose
        self.accelerator = accelerator
        self.sketch = sketch
        self.denoise = denoise
        self.budget = budget
        self.limits = limits
        self.baseline = baseline
        self.horizon = horizon
        self.cause = cause
        self.censored = censored

    def fit(
        self,
        table: object,
        y: ArrayLike | str | None = None,
        *,
        sample_weight: ArrayLike | None = None,
        groups: ArrayLike | None = None,
        event: None = None,
        workdir: str | os.PathLike[str] | None = None,
    ) -> Self:
        """Learn every stage's rule.

        Args:
            table: A data frame with a row for each person and all the columns that the stages name.
            y: The final outcome, or the name of its column. The stages' rewards are added to it, and
                where they are all that counts it may be None.
            sample_weight: Each person's weight.
            groups: Cluster labels. No fold splits a cluster.
            event: Not supported with stages.
            workdir: A folder for each stage's TensorBoard log, and for resuming, as for ``ODRL``.
        """
        refuse_what_does_not_combine(event=event, **self.get_params(deep=False))
        with collect_doubts() as doubts:
            paths = self._read(table, y, self.stages, sample_weight=sample_weight, groups=groups)
            warn_about_trajectories(paths)
            regime = fit_regime(paths, recipe_of(self), None if workdir is None else Path(workdir))
        self.regime_ = replace(regime, summary=regime.summary | {"doubts": [d.saved for d in doubts]})
        return self

    def predict(self, table: object, stage: str | None = None) -> np.ndarray:
        """Each person's recommended arm at one stage, or None for someone who does not face it.

        Args:
            table: What is known by then, with the treatments that were really received. Of that, it needs
                only the columns that the stage's rule and conditions use.
            stage: The name of the stage's treatment column.
        """
        regime = self._fitted()
        k = regime.position(stage)
        return decode(regime.codings[k].labels, regime.decide(as_table(table), k)[0])

    @keeping_doubts
    def evaluate(
        self,
        table: object,
        y: ArrayLike | str | None = None,
        *,
        sample_weight: ArrayLike | None = None,
        groups: ArrayLike | None = None,
        compare: Mapping[str, Any] | None = None,
        adjust: Mapping[str, Sequence[str]] | None = None,
        propensity: Mapping[str, Any] | None = None,
        clip: float | None = None,
        nuisance: object = None,
        random_state: int | None = None,
    ) -> RegimeEvaluation:
        """The regime's sequentially doubly robust value on held-out people, with intervals and contrasts.

        The arguments of ``fit`` mean the same here.

        Args:
            compare: Further regimes by name. Each is a fitted ``DynamicODRL``, or a dict that gives for each
                stage one label, or a label for each person on the history that they really had.
            adjust: Further confounders, under the name of the first stage at which each is known.
            propensity: By stage, what replaces a known one that does not hold for these people. None has it
                estimated, as for records that were not randomised.
            clip: The smallest propensity to divide by at each stage. None is 0.01, or 0 for known ones.
            nuisance: The models to cross-fit on these people, in place of this regime's.
            random_state: Seeds the nuisances. None takes the seed of the fit.
        """
        regime = self._fitted()
        regime.check_labels(as_table(table), range(len(regime.stages)))
        columns = {"sample_weight": sample_weight, "groups": groups}
        paths = self._read(
            table, y, for_evaluation(regime.stages, adjust, propensity), **columns, codings=regime.codings
        )
        return evaluate_regime(
            self, paths, compare=compare, clip=clip, nuisance=nuisance, random_state=random_state
        )

    @keeping_doubts
    def cross_evaluate(
        self,
        table: object,
        y: ArrayLike | str | None = None,
        *,
        sample_weight: ArrayLike | None = None,
        groups: ArrayLike | None = None,
        compare: Mapping[str, Any] | None = None,
        adjust: Mapping[str, Sequence[str]] | None = None,
        clip: float | None = None,
        nuisance: object = None,
        n_folds: int = 5,
        random_state: int | None = None,
    ) -> RegimeEvaluation:
        """Refit the whole regime without each fold in turn, and score it on the fold left out.

        Its arguments are as for ``evaluate``. A ``DynamicODRL`` in ``compare`` is refitted on the same
        folds. The intervals are for the mean value of the refits. This regime is not changed.
        """
        refuse_what_does_not_combine(**self.get_params(deep=False))
        paths = self._read(
            table, y, for_evaluation(self.stages, adjust), sample_weight=sample_weight, groups=groups
        )
        if not hasattr(self, "regime_"):
            warn_about_trajectories(paths)
        return cross_evaluate_regime(
            self,
            paths,
            y,
            compare=compare,
            clip=clip,
            nuisance=nuisance,
            n_folds=n_folds,
            random_state=random_state,
        )

    def describe(self) -> str:
        """A short account of each stage's people and rule, in plain words."""
        return regime_account(self._fitted())

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write a folder of JSON and safetensors, with no pickle and no training rows."""
        regime = self._fitted()
        rules = [stage.rule for stage in regime.stages]
        check_saveable([self.rule, *rules])
        warn_if_not_saved(regime.first_policy)
        if not self.sketch:  # it may have been turned off since the fit
            regime = regime.without_sketch()
        settings = self.get_params(deep=False) | {"stages": rules}
        save_regime(path, regime, dump_setting(settings), overwrite=overwrite)

    @classmethod
    def load(cls, path: str | os.PathLike[str], *, net: Any = None) -> Self:
        """Read what ``save`` or ``odrl fit`` wrote. Loading runs no code from the folder.

        Args:
            path: The folder.
            net: A module built as the fit's was, if a rule is your own, or a dict of those by stage. Copies
                take the weights.
        """
        nets = dict(net) if isinstance(net, Mapping) else {}
        shared = None if nets else net
        with loading(shared):
            regime, saved = load_regime(path, lambda stage: loading(nets.get(stage.treatment)))
        for name in nets:
            regime.position(name)
        with reading(path):
            settings, stages = restore_setting(saved), []
            for stage, rule, policies in zip(regime.stages, settings["stages"], regime.policies, strict=True):
                own = nets.get(stage.treatment, shared)
                stages.append(replace(stage, rule=_with_net(rule, settings["rule"], own, policies.values())))
            # The device that trained the model may not be on this machine.
            estimator = cls(**{**settings, "stages": stages, "accelerator": "auto"})
        estimator.regime_ = replace(regime, stages=tuple(stages))
        return estimator

    @property
    def labels_(self) -> dict[str, tuple[Label, ...]]:
        """Each stage's arms, control first."""
        return {coding.treatment_name: coding.labels for coding in self._fitted().codings}

    def _fitted(self) -> FittedRegime:
        check_is_fitted(self, "regime_")
        return self.regime_

    def _read(
        self, table: object, y: ArrayLike | str | None, stages: Sequence[Stage], **keywords: Any
    ) -> Trajectories:
        return read_trajectories(
            table, y, stages, **keywords, **{name: getattr(self, name) for name in _READING}
        )


def _with_net(
    rule: str | Rule | None, default: str | Rule, net: Any, policies: Iterable[FittedPolicy]
) -> Any:
    """A loaded stage's rule class, which takes back the module that saving left out."""
    policy = next(iter(policies))
    if net is None or policy.scorer.name != "module":
        return rule
    own = default if rule is None else rule
    found = settings_for(net, own, policy)
    return clone(own).set_params(net=found["rule__net"]) if "rule__net" in found else rule
