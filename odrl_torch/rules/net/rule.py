"""``NetRule``: the sklearn face of the stacked Lightning training."""

from collections.abc import Mapping, Sequence
from itertools import chain
from typing import Any

import numpy as np
import torch
from sklearn.base import clone

from odrl_torch.data.features import require_table
from odrl_torch.errors import InputError, check_choice, check_number
from odrl_torch.functional import TRAINING_LOSSES
from odrl_torch.nn.score_net import NetReport, check_hidden
from odrl_torch.policy.net import NetScorer
from odrl_torch.policy.scorer import Scorer
from odrl_torch.rules.base import Rule
from odrl_torch.rules.net.choice import Choice
from odrl_torch.rules.net.convert import net_scorer, torch_net
from odrl_torch.rules.net.members import LINE_WIDTH, room_for_terms
from odrl_torch.rules.net.selection import Candidate, Folded, list_candidates
from odrl_torch.rules.sample import Sample
from odrl_torch.stats.folds import resolve_seed
from odrl_torch.training.devices import threads_for

_CANDIDATES_AT_A_PRICE = 2  # a budget needs several prices, so each gets a smaller stack


class NetRule(Rule[NetScorer]):
    """A sparse ReLU net with a hard-tanh output, whose last phase of training is under -z * g(x).

    One stack trains a net for each candidate and each fold, and one that starts as a sparse Bayesian line.
    The rule is their average, weighted by Robinson's loss on held-out rows.

    Args:
        hidden: The width of each hidden layer.
        penalty: The ``InputSparsity`` penalty, or several to choose from. None tries several, and the line.
        keep: The share of the parameters between hidden layers that pruning leaves.
        ramps: Whether some candidates learn a ramp for each input, which can steepen into a threshold.
        loss: "bounded_hinge", or any other loss of ``ODRLModule``.
        n_folds: The folds of the cross-validation. Above 50,000 rows only two are held out.
        learning_rate: AdamW's highest rate. None is 0.04, or less on a long table or for your own module.
        batch_size: Rows in a batch, over all processes. None chooses from the number of rows.
        trainer: Arguments for Lightning's ``Trainer``, such as ``{"precision": "bf16-mixed"}``.
        random_state: The seed.
        net: Your own module in place of the stack: a copy is trained, and stopped early on one fold.
        optimizer: Makes the optimiser of your own module from its parameters, in place of AdamW.

    Attributes:
        net_: The fitted ``ScoreNet``, on the CPU in float64, or the trained copy of your own module.
        feature_names_: The names of its input columns.
        candidates_: Each candidate's warm-up loss, penalty, held-out criterion and weight in the rule.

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
        keep: float = 0.25,
        ramps: bool = True,
        loss: str = "bounded_hinge",
        n_folds: int = 5,
        learning_rate: float | None = None,
        batch_size: int | None = None,
        trainer: Mapping[str, Any] | None = None,
        random_state: int | None = None,
        net: torch.nn.Module | None = None,
        optimizer: Any = None,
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
    def net_(self) -> Any:
        scorer: Any = self.fitted_scorer()
        return torch_net(scorer) if isinstance(scorer, NetScorer) else scorer.model.net

    @property
    def candidates_(self) -> list[dict[str, Any]]:
        return self._stack("candidates_").candidates

    @property
    def feature_names_(self) -> list[str]:
        return list(self._stack("feature_names_").design.names)

    @property
    def covariates_in_use_(self) -> list[str]:
        """The covariates that the score depends on."""
        return [self.schema_.names[index] for index in self.fitted_scorer().columns_used]

    def report(self) -> NetReport:
        """The fitted net's depth, widths, non-zeros and largest weight, and the paper's q_n(delta)."""
        return torch_net(self._stack("report")).report()

    def check_features(self, features: Any) -> None:
        if self.net is None:
            require_table(features, "NetRule, unless it is given your module as net=,")

    def trainer_settings(self) -> Mapping[str, Any]:
        return {} if self.trainer is None else self.trainer

    def held_out_scores(self, sample: Sample, folds: np.ndarray) -> np.ndarray | None:
        """The stack's own held-out scores; NaN in the folds that it did not hold out."""
        if self.net is not None:
            return None
        ((scorer, choice),) = self._train(sample, folds, self._candidates(), [0.0])
        self.holding(scorer)
        scores = np.full(len(sample), np.nan)
        scores[choice.rows] = choice.scores()
        return scores

    def fit_prices(self, sample: Sample, prices: Sequence[float]) -> list[Scorer]:
        """A rule for each price, from one stack of the candidates that did best at this rule's own."""
        if self.net is not None:
            return super().fit_prices(sample, prices)
        candidates = self._candidates()
        nets = self.candidates_[: len(candidates)]
        order = np.lexsort([[-one[key] for one in nets] for key in ("criterion", "weight")])
        best = [candidates[index] for index in order[:_CANDIDATES_AT_A_PRICE]]
        return [clone(self).holding(one).scorer_ for one, _ in self._train(sample, None, best, prices)]

    def _fit(self, sample: Sample) -> Any:
        if self.net is not None:
            from odrl_torch.rules.net.own import train_own_net

            self.check_settings()
            return train_own_net(self, sample, resolve_seed(self.random_state))
        return self._train(sample, None, self._candidates(), [0.0])[0][0]

    def _stack(self, wanted: str) -> NetScorer:
        scorer = self.fitted_scorer()
        if not isinstance(scorer, NetScorer):
            raise AttributeError(f"{wanted} describes the built-in nets, but this rule is your own module.")
        return scorer

    def _candidates(self) -> list[Candidate]:
        self.check_settings()
        penalties = None if self.penalty is None else np.ravel(self.penalty).tolist()
        return list_candidates(penalties, self.loss, bool(self.ramps))

    def _train(
        self, sample: Sample, folds: np.ndarray | None, candidates: list[Candidate], prices: Sequence[float]
    ) -> list[tuple[NetScorer, Choice]]:
        """The rule at each price, and the choice that led to it."""
        # Lightning takes seconds to import, and predicting never needs it.
        from odrl_torch.rules.net.training import Stack, default_rate, log_selection, train, warmup_share
        from odrl_torch.training.trainer import trainer_options

        seed, every_row = resolve_seed(self.random_state), folds is not None
        if folds is None:
            sample = sample.weighted_rows()
            folds = sample.folds(self.n_folds, seed)
        ramps = any(candidate.ramps for candidate in candidates)
        folded = Folded(sample, folds, ramps, room_for_terms(self.hidden, self.keep))
        priced = [[candidate._replace(price=float(price)) for candidate in candidates] for price in prices]
        holds_a_line = min(self.hidden) >= LINE_WIDTH
        with_line = holds_a_line and self.penalty is None and self.loss == "bounded_hinge"
        line_prices = [float(price) for price in prices if with_line]
        rate = default_rate(len(sample)) if self.learning_rate is None else self.learning_rate
        settings = {"hidden": self.hidden, "loss": self.loss, "learning_rate": rate}
        settings["warmup"] = warmup_share(len(sample))
        stack = Stack(
            [*chain(*priced)], folded.n_held_out, line_prices, settings, self.keep, self.batch_size, seed
        )
        members = np.arange(len(stack.candidates) * folded.n_held_out).reshape(
            len(prices), len(candidates), -1
        )

        fitted = []
        with threads_for(sample.covariates):
            net, trainer = train(stack, folded, trainer_options(self.trainer, sample.run.accelerator))
            for index, own in enumerate(priced):
                line = members.size + index if with_line else None
                choice = Choice(folded, net, own, members[index], line, folded.judged(every_row))
                chosen = choice.net()
                scorer = net_scorer(chosen, sample.covariates.schema, folded.design, choice.table())
                scorer.strength = choice.strength
                if holds_a_line and not choice.price:
                    scorer.effect = choice.effect()
                if trainer.loggers:
                    log_selection(trainer, chosen, choice.scores(), choice.held_out.gain / 2)
                fitted.append((scorer, choice))
        return fitted

    def check_settings(self) -> None:
        if self.net is not None or self.optimizer is not None:
            from odrl_torch.rules.net.own import check_own_settings

            check_own_settings(self)
        if self.trainer is not None:
            from odrl_torch.training.trainer import trainer_options

            trainer_options(self.trainer, "auto")
        check_hidden(self.hidden)
        check_choice("loss", self.loss, TRAINING_LOSSES)
        check_number("learning_rate", 0 if self.learning_rate is None else self.learning_rate, 0)
        check_number("keep", self.keep, 0, 1)
        check_number("n_folds", self.n_folds, 2, integer=True)
        check_number("batch_size", 1 if self.batch_size is None else self.batch_size, 1, integer=True)
        penalties = [0] if self.penalty is None else np.ravel(np.asarray(self.penalty, dtype=object))
        if not len(penalties):
            raise InputError("penalty must be None, a number or a list of numbers, but got an empty list.")
        for penalty in penalties:
            check_number("penalty", penalty, 0)
