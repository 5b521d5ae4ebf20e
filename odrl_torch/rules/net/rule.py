"""``NetRule``: the sklearn face of the net and its Lightning run."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from sklearn.base import clone

from odrl_torch.data.features import Features, require_table
from odrl_torch.errors import InputError, check_choice, check_number
from odrl_torch.functional import TRAINING_LOSSES
from odrl_torch.nn.schedule import USUAL_KEEP
from odrl_torch.nn.score_net import NetReport, ScoreNet, check_hidden
from odrl_torch.policy.net import NetScorer
from odrl_torch.policy.pairwise import list_pairs
from odrl_torch.policy.scorer import chosen_arms
from odrl_torch.rules.base import Rule, arm_words, with_scorer
from odrl_torch.rules.sample import Sample
from odrl_torch.stats.comparison import folds_to_hold_out
from odrl_torch.stats.folds import resolve_seed
from odrl_torch.training.nets import MakeOptimizer, check_optimizer, check_trainable

_PENALTY = 1.0


class NetRule(Rule[NetScorer]):
    """One sparse ReLU net with a hard-tanh output, trained under -z * g(x) after a warm-up under the hinge.

    With three or more arms it has a score for each.

    Args:
        hidden: The width of each hidden layer.
        penalty: The ``InputSparsity`` penalty, or several to choose from by cross-validation. None is 1.
        keep: The share of the parameters between hidden layers that pruning leaves. None is a quarter, or
            more on a long table.
        ramps: Whether it learns a ramp for each input, which can steepen into a threshold.
        loss: "bounded_hinge", or any other loss of ``ODRLModule``.
        n_folds: The folds of raw gains, where some are held out. Denoised gains have the effect model's.
        learning_rate: AdamW's highest rate. None is 0.04, or less on a long table or for your own module.
        batch_size: Rows in a batch, over all processes. None chooses from the number of rows.
        trainer: Arguments for Lightning's ``Trainer``, such as ``{"precision": "bf16-mixed"}``.
        random_state: The seed.
        net: Your own module in place of the built-in one. A copy is trained, for each pair of arms.
        optimizer: Makes the optimiser of your own module from its parameters, in place of AdamW.

    Attributes:
        net_: The fitted ``ScoreNet``, on the CPU in float64, or the trained copy of your own module.
        feature_names_: The names of its input columns.
        candidates_: Each penalty's held-out criterion, which is NaN if it was the only one, and a weight of 1
            for the one that was chosen.

    Example:
        >>> X = np.random.default_rng(0).normal(size=(400, 3))
        >>> rule = NetRule(penalty=1.0, random_state=0).fit(X, X[:, 1])
        >>> rule.predict([[0, 1, 0], [0, -1, 0]]).tolist()
        [1, -1]
    """

    name = "net"
    streams = True

    def __init__(
        self,
        hidden: Sequence[int] = (32, 32),
        *,
        penalty: float | Sequence[float] | None = None,
        keep: float | None = None,
        ramps: bool = True,
        loss: str = "bounded_hinge",
        n_folds: int = 5,
        learning_rate: float | None = None,
        batch_size: int | None = None,
        trainer: Mapping[str, Any] | None = None,
        random_state: int | None = None,
        net: torch.nn.Module | None = None,
        optimizer: MakeOptimizer | None = None,
    ) -> None:
        self.hidden = hidden
        self.penalty = penalty
        self.keep = keep
        self.ramps = ramps
        self.loss = loss
        self.n_folds = n_folds
        self.learning_rate = learning_rate
        self.batch_size = batch_size
        self.trainer = trainer
        self.random_state = random_state
        self.net = net
        self.optimizer = optimizer

    @property
    def takes_rewards(self) -> bool:  # type: ignore[override]
        return self.net is None

    @property
    def net_(self) -> torch.nn.Module:
        scorer: Any = self.fitted_scorer()
        return ScoreNet.from_arrays(scorer.tensors) if isinstance(scorer, NetScorer) else scorer.model.net

    @property
    def candidates_(self) -> list[dict[str, Any]]:
        return self._built_in("candidates_").candidates

    @property
    def feature_names_(self) -> list[str]:
        return list(self._built_in("feature_names_").design.names)

    @property
    def covariates_in_use_(self) -> list[str]:
        """The covariates that the score depends on."""
        return [self.schema_.names[index] for index in self.fitted_scorer().columns_used]

    @property
    def rules_(self) -> dict[tuple[int, int], "NetRule"]:
        """The net's rule for each pair of arm indexes. A score of 0 or more favours the later arm."""
        scorer = self._built_in("rules_")
        if scorer.n_arms == 2:
            raise AttributeError("rules_ needs three or more arms. With two, use this rule itself.")
        return {pair: with_scorer(clone(self), scorer.between(*pair)) for pair in list_pairs(scorer.n_arms)}

    def report(self) -> NetReport:
        """The fitted net's depth, widths, non-zeros and largest weight, and the paper's q_n(delta)."""
        return ScoreNet.from_arrays(self._built_in("report").tensors).report()

    def describe(
        self, control: str = "do not treat", treated: str = "treat", *, labels: Sequence[str] | None = None
    ) -> str:
        """The fitted rule in plain text. ``labels`` names each of three or more arms, control first."""
        scorer = self.fitted_scorer()
        return scorer.describe(
            arm_words(control, treated, labels, scorer.n_arms if scorer.n_arms > 2 else None)
        )

    def check_features(self, features: Features) -> None:
        if self.net is None:
            require_table(features, "NetRule, unless it is given your module as net=,")

    def trainer_settings(self) -> Mapping[str, Any]:
        return {} if self.trainer is None else self.trainer

    def check_settings(self) -> None:
        if self.net is not None or self.optimizer is not None:
            self._check_own_net()
        if self.trainer is not None:
            from odrl_torch.training.trainer import trainer_options

            trainer_options(self.trainer, "auto")
        check_hidden(self.hidden)
        check_choice("loss", self.loss, TRAINING_LOSSES)
        check_number("learning_rate", 0 if self.learning_rate is None else self.learning_rate, 0)
        check_number("keep", 1 if self.keep is None else self.keep, 0, 1)
        check_number("n_folds", self.n_folds, 2, integer=True)
        check_number("batch_size", 1 if self.batch_size is None else self.batch_size, 1, integer=True)
        if not self._penalties:
            raise InputError("penalty must be None, a number or a list of numbers, but got an empty list.")
        for penalty in self._penalties:
            check_number("penalty", penalty, 0)

    def _fit(self, sample: Sample) -> Any:
        # Lightning takes seconds to import, and predicting never needs it.
        from odrl_torch.rules.net.training import train_net

        self.check_settings()
        sample, seed, penalties = sample.weighted_rows(), resolve_seed(self.random_state), self._penalties
        criteria = [np.nan]
        if len(penalties) > 1:
            criteria = [self._cross_validate(sample, penalty, seed) for penalty in penalties]
        best = int(np.argmax(criteria))
        scorer = train_net(self, sample, penalties[best], seed)
        if not isinstance(scorer, NetScorer):
            return scorer
        warmup_loss = "hinge" if self.loss == "bounded_hinge" else self.loss
        common = {"warmup_loss": warmup_loss, "ramps": bool(self.ramps)}
        candidates = [
            common | {"penalty": float(penalty), "criterion": criterion, "weight": float(index == best)}
            for index, (penalty, criterion) in enumerate(zip(penalties, criteria, strict=True))
        ]
        return replace(scorer, candidates=candidates)

    def _cross_validate(self, sample: Sample, penalty: float, seed: int) -> float:
        """The mean of z * d(x) over held-out rows, with their raw gains."""
        from odrl_torch.rules.net.training import train_net

        folds, total, weight = sample.folds(self.n_folds, seed), 0.0, 0.0
        for fold in range(folds_to_hold_out(len(sample), folds.max() + 1)):
            rest = sample.without_fold(folds, fold).named(f"penalty-{penalty:g}-fold-{fold}")
            held_out = sample.raw.take(folds == fold)
            arms = chosen_arms(train_net(self, rest, penalty, seed).scores(held_out.covariates))
            rewards = held_out.rewards
            total += 2 * held_out.weight @ (rewards[np.arange(len(arms)), arms] - rewards.mean(axis=1))
            weight += held_out.weight.sum()
        return float(total / weight)

    @property
    def _penalties(self) -> list[float]:
        return np.ravel(np.asarray(_PENALTY if self.penalty is None else self.penalty, dtype=object)).tolist()

    def _built_in(self, wanted: str) -> NetScorer:
        scorer = self.fitted_scorer()
        if not isinstance(scorer, NetScorer):
            raise AttributeError(f"{wanted} describes the built-in net, but this rule is your own module.")
        return scorer

    def _check_own_net(self) -> None:
        """Refuse what would be ignored, or could not be trained."""
        if self.net is None:
            raise InputError(
                "optimizer= applies only to your own module. Give that as net=, or leave it out."
            )
        check_trainable(self.net, "net")
        check_optimizer(self.optimizer)
        defaults = type(self)(keep=None if self.keep is None else USUAL_KEEP)  # the releases' default
        for name in ("hidden", "penalty", "keep", "ramps"):
            if not np.array_equal(getattr(self, name), getattr(defaults, name)):
                raise InputError(
                    f"{name}= applies only to the built-in net, so leave it out. To prune your own module, "
                    "pass callbacks from odrl_torch.callbacks, as in trainer={'callbacks': [...]}."
                )
