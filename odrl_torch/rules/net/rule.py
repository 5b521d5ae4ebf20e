"""``NetRule``: the sklearn face of the stacked Lightning training."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from sklearn.base import clone

from odrl_torch.data.design import Design
from odrl_torch.errors import InputError, check_choice, check_number
from odrl_torch.functional import TRAINING_LOSSES
from odrl_torch.nn.score_net import NetReport, ScoreNet, check_hidden
from odrl_torch.policy.net import NetScorer
from odrl_torch.policy.scorer import Scorer
from odrl_torch.rules.base import Rule
from odrl_torch.rules.net.convert import net_scorer, torch_net
from odrl_torch.rules.net.selection import Candidate, candidate_weights, held_out_scores, list_candidates
from odrl_torch.rules.sample import Sample
from odrl_torch.stats.comparison import folds_to_hold_out
from odrl_torch.stats.folds import resolve_seed
from odrl_torch.training.batches import Rows
from odrl_torch.training.features import feature_tensor, threads_for

_CANDIDATES_AT_A_PRICE = 3  # a budget needs several prices, so each gets a smaller stack


class NetRule(Rule[NetScorer]):
    """A sparse ReLU net with a hard-tanh output, trained and selected under the loss -z * g(x).

    One stack trains a net for each candidate penalty and each fold. The rule averages the nets of the
    candidate with the best held-out z * g, and of those within noise of it.

    Args:
        hidden: The width of each hidden layer.
        penalty: The ``InputSparsity`` penalty, or several to choose from. None tries a path from 0 up.
        keep: The share of the parameters between hidden layers that pruning leaves.
        ramps: Whether some candidates learn a ramp for each input, which can steepen into a threshold.
        loss: "bounded_hinge", or any other loss of ``ODRLModule``.
        n_folds: The folds of the cross-validation. Above 50,000 rows only two are held out.
        learning_rate: AdamW's highest rate.
        batch_size: Rows in a batch, over all processes. None chooses from the number of rows.
        trainer: Arguments for Lightning's ``Trainer``, such as ``{"precision": "bf16-mixed"}``.
        random_state: The seed.

    Attributes:
        net_: The fitted ``ScoreNet``, on the CPU in float64.
        feature_names_: The names of its input columns.
        candidates_: Each candidate's warm-up loss, penalty, held-out criterion and weight in the rule.

    Example:
        >>> X = np.random.default_rng(0).normal(size=(400, 3))
        >>> rule = NetRule(penalty=1.0, random_state=0).fit(X, X[:, 1])
        >>> rule.predict([[0, 1, 0], [0, -1, 0]]).tolist()
        [1, -1]
    """

    name = "net"

    def __init__(
        self,
        hidden: Sequence[int] = (32, 32),
        *,
        penalty: float | Sequence[float] | None = None,
        keep: float = 0.25,
        ramps: bool = True,
        loss: str = "bounded_hinge",
        n_folds: int = 5,
        learning_rate: float = 0.04,
        batch_size: int | None = None,
        trainer: Mapping[str, Any] | None = None,
        random_state: int | None = None,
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

    @property
    def net_(self) -> ScoreNet:
        return torch_net(self.fitted_scorer())

    @property
    def candidates_(self) -> list[dict[str, Any]]:
        return self.fitted_scorer().candidates

    @property
    def feature_names_(self) -> list[str]:
        return list(self.fitted_scorer().design.names)

    @property
    def covariates_in_use_(self) -> list[str]:
        """The covariates that the score depends on."""
        return [self.schema_.names[index] for index in self.fitted_scorer().columns_used]

    def report(self) -> NetReport:
        """The fitted net's depth, widths, non-zeros and largest weight, and the paper's q_n(delta)."""
        return self.net_.report()

    def trainer_settings(self) -> Mapping[str, Any]:
        return {} if self.trainer is None else self.trainer

    def held_out_scores(self, sample: Sample, folds: np.ndarray) -> np.ndarray:
        """The stack's own held-out scores; NaN in the folds that it did not hold out."""
        (scorer,), (scores,) = self._train(sample, folds, self._candidates(), [0.0])
        self.holding(scorer)
        return scores

    def fit_prices(self, sample: Sample, prices: Sequence[float]) -> list[Scorer]:
        """A rule for each price, from one stack of the candidates that did best at this rule's own."""
        candidates = self._candidates()
        order = np.argsort([-candidate["criterion"] for candidate in self.candidates_], kind="stable")
        best = [candidates[index] for index in order[:_CANDIDATES_AT_A_PRICE]]
        return [clone(self).holding(one).scorer_ for one in self._train(sample, None, best, prices)[0]]

    def _fit(self, sample: Sample) -> NetScorer:
        return self._train(sample, None, self._candidates(), [0.0])[0][0]

    def _candidates(self) -> list[Candidate]:
        self.check_settings()
        penalties = None if self.penalty is None else np.ravel(self.penalty).tolist()
        return list_candidates(penalties, self.loss, bool(self.ramps))

    def _train(
        self, sample: Sample, folds: np.ndarray | None, candidates: list[Candidate], prices: Sequence[float]
    ) -> tuple[list[NetScorer], np.ndarray]:
        """A rule for each price, and their held-out scores of shape (prices, rows)."""
        # Lightning takes seconds to import, and predicting never needs it.
        from odrl_torch.rules.net.training import Stack, log_selection, train
        from odrl_torch.training.trainer import trainer_options

        seed = resolve_seed(self.random_state)
        if folds is None:
            sample = sample.weighted_rows()
            folds = sample.folds(self.n_folds, seed)
        held_out = list(range(folds_to_hold_out(len(sample), int(folds.max()) + 1)))
        priced = [candidate._replace(price=float(price)) for price in prices for candidate in candidates]
        settings = {key: getattr(self, key) for key in ("hidden", "loss", "learning_rate")}
        stack = Stack(priced, held_out, settings, self.keep, self.batch_size, seed)
        design = Design.fit(sample.covariates)
        x = feature_tensor(design, sample.covariates)
        rows = Rows.pack(x, sample.z, sample.weight, sample.overlap, folds)
        judged = np.flatnonzero(folds < len(held_out))
        with threads_for(sample.covariates):
            options = trainer_options(self.trainer, sample.run.accelerator)
            net, trainer = train(stack, rows, options, sample.run)
            scores = held_out_scores(net, x, judged, folds[judged], len(priced))
        scores = scores.reshape(len(prices), len(candidates), -1)

        groups = None if sample.groups is None else sample.groups[judged]
        blended = np.full((len(prices), len(sample)), np.nan)
        scorers = []
        for index, price in enumerate(map(float, prices)):
            gain = sample.at_price(price).gain[judged]
            rewards = scores[index].clip(-1, 1) * gain
            weights = candidate_weights(rewards, groups)
            mix = np.zeros((len(prices), len(candidates), len(held_out)))
            mix[index] = weights[:, None]
            chosen = net.blend(torch.tensor(mix.ravel()))
            tried = [
                {**candidate._replace(price=price)._asdict(), "criterion": criterion, "weight": weight}
                for candidate, criterion, weight in zip(
                    candidates, rewards.mean(axis=1).tolist(), weights.tolist(), strict=True
                )
            ]
            scorers.append(net_scorer(chosen, sample.covariates.schema, design, tried))
            blended[index, judged] = weights @ scores[index]
            log_selection(trainer, chosen, blended[index, judged], gain)
        return scorers, blended

    def check_settings(self) -> None:
        check_hidden(self.hidden)
        check_choice("loss", self.loss, TRAINING_LOSSES)
        check_number("learning_rate", self.learning_rate, 0)
        check_number("keep", self.keep, 0, 1)
        check_number("n_folds", self.n_folds, 2, integer=True)
        check_number("batch_size", 1 if self.batch_size is None else self.batch_size, 1, integer=True)
        penalties = [0] if self.penalty is None else np.ravel(np.asarray(self.penalty, dtype=object))
        if not len(penalties):
            raise InputError("penalty must be None, a number or a list of numbers, but got an empty list.")
        for penalty in penalties:
            check_number("penalty", penalty, 0)
