"""``NetRule``: the sklearn face of the stacked Lightning training."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from sklearn.base import clone
from sklearn.utils.validation import check_is_fitted

from odrl_torch.data.design import Design
from odrl_torch.data.schema import Covariates
from odrl_torch.errors import InputError, check_choice, check_number
from odrl_torch.functional import TRAINING_LOSSES
from odrl_torch.nn.score_net import NetReport, ScoreNet, check_hidden
from odrl_torch.rules.base import Rule, Run, Sample, State, T
from odrl_torch.rules.net.selection import Candidate, candidate_weights, held_out_scores, list_candidates
from odrl_torch.stats.comparison import folds_to_hold_out
from odrl_torch.stats.folds import resolve_seed
from odrl_torch.training.batches import Rows
from odrl_torch.training.features import feature_tensor, threads_for


class NetRule(Rule):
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

    net_: ScoreNet
    candidates_: list[dict[str, Any]]
    _design: Design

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
    def feature_names_(self) -> list[str]:
        check_is_fitted(self, "schema_")
        return list(self._design.names)

    @property
    def covariates_in_use_(self) -> list[str]:
        """The covariates that the score depends on."""
        sources = self._design.source[list(self.report().inputs_in_use)]
        return [self.schema_.names[index] for index in np.unique(sources)]

    def report(self) -> NetReport:
        """The fitted net's depth, widths, non-zeros and largest weight, and the paper's q_n(delta)."""
        check_is_fitted(self, "schema_")
        return self.net_.report()

    def describe(self, control: str = "do not treat", treated: str = "treat") -> str:
        used, counts = self.covariates_in_use_, self.net_.count_nonzero()
        if not used:
            decision = treated if self.net_(torch.zeros(1, self.net_.n_features)) >= 0 else control
            return (
                f"Sparse ReLU network: {decision} for everyone. The nets that did best on held-out rows "
                f"read none of the {self.n_features_in_} covariates."
            )
        size = sum(parameter.numel() for parameter in self.net_.parameters())
        strength = torch.einsum("moi,m->i", self.net_.mlp.weights[0].detach().square(), self.net_.mix).numpy()
        by_covariate = dict(zip(self.schema_.names, np.bincount(self._design.source, strength), strict=True))
        leading = sorted(used, key=lambda name: -by_covariate[name])[:8]
        more = f" and {len(used) - len(leading)} more" if len(used) > len(leading) else ""
        names = ", ".join(leading) + more
        return (
            f"Sparse ReLU network: {treated} where its score is 0 or more, otherwise {control}.\n"
            f"It reads {len(used)} of {self.n_features_in_} covariates; by weight: {names}.\n"
            f"It averages {len(counts)} small nets, in which {int(counts.sum()):,} of {size:,} parameters "
            "are not zero."
        )

    def _run_first_stage(self, compute: Callable[[str], T], run: Run) -> T:
        from odrl_torch.training.trainer import on_first_process, trainer_options

        self._check_settings()
        return on_first_process(compute, trainer_options(self.trainer, run.accelerator))

    def _fit(self, sample: Sample) -> None:
        self._train(sample, None, self._candidates(), {0.0: self})

    def _fit_and_validate(self, sample: Sample, folds: np.ndarray) -> np.ndarray:
        """The stack's own held-out scores; NaN in the folds that it did not hold out."""
        return self._train(sample, folds, self._candidates(), {0.0: self})[0]

    def _fit_prices(self, sample: Sample, prices: Sequence[float]) -> list[Rule]:
        """A rule for each price, from one stack. A fitted rule tries only its three best candidates."""
        candidates = self._candidates()
        if hasattr(self, "candidates_"):
            order = np.argsort([-candidate["criterion"] for candidate in self.candidates_], kind="stable")
            candidates = [candidates[index] for index in order[:3]]
        rules = {float(price): clone(self) for price in prices}
        self._train(sample, None, candidates, rules)
        return [rules[float(price)] for price in prices]

    def _candidates(self) -> list[Candidate]:
        self._check_settings()
        penalties = None if self.penalty is None else np.ravel(self.penalty).tolist()
        return list_candidates(penalties, self.loss, bool(self.ramps))

    def _train(
        self,
        sample: Sample,
        folds: np.ndarray | None,
        candidates: list[Candidate],
        rules: dict[float, "NetRule"],
    ) -> np.ndarray:
        """Fit each of ``rules`` at its price, and return their held-out scores of shape (rules, rows)."""
        # Lightning takes seconds to import, and predicting never needs it.
        from odrl_torch.rules.net.training import Stack, log_selection, train
        from odrl_torch.training.trainer import trainer_options

        seed = resolve_seed(self.random_state)
        if folds is None:
            sample = sample if sample.weight.all() else sample.take(sample.weight > 0)
            folds = sample.folds(self.n_folds, seed)
        held_out = list(range(folds_to_hold_out(len(sample), int(folds.max()) + 1)))
        priced = [candidate._replace(price=price) for price in rules for candidate in candidates]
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
        scores = scores.reshape(len(rules), len(candidates), -1)

        groups = None if sample.groups is None else sample.groups[judged]
        blended = np.full((len(rules), len(sample)), np.nan)
        for index, (price, rule) in enumerate(rules.items()):
            gain = sample.at_price(price).gain[judged]
            rewards = scores[index].clip(-1, 1) * gain
            weights = candidate_weights(rewards, groups)
            mix = np.zeros((len(rules), len(candidates), len(held_out)))
            mix[index] = weights[:, None]
            rule.net_ = net.blend(torch.tensor(mix.ravel())).cpu().float().double().eval()
            rule.candidates_ = [
                {**candidate._replace(price=price)._asdict(), "criterion": criterion, "weight": weight}
                for candidate, criterion, weight in zip(
                    candidates, rewards.mean(axis=1).tolist(), weights.tolist(), strict=True
                )
            ]
            rule._design, rule.schema_ = design, sample.covariates.schema
            blended[index, judged] = weights @ scores[index]
            log_selection(trainer, rule.net_, blended[index, judged], gain)
        return blended

    def _check_settings(self) -> None:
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

    def _scores(self, covariates: Covariates) -> np.ndarray:
        return self._ranking(covariates).clip(-1, 1)

    @torch.no_grad()
    def _ranking(self, covariates: Covariates) -> np.ndarray:
        scores = np.empty(len(covariates))
        with threads_for(covariates):
            for rows in self.net_.chunks(len(covariates)):
                x = torch.tensor(np.ascontiguousarray(self._design.transform(covariates.take(rows))))
                scores[rows] = (self.net_.member_scores(x) @ self.net_.mix).numpy()
        return scores

    def _state(self) -> State:
        """The net trained in float32, so storing it so loses nothing."""
        return {
            "design": self._design.to_dict(),
            "hidden": [weight.shape[1] for weight in self.net_.mlp.weights[:-1]],
            "tensors": {name: value.float().numpy() for name, value in self.net_.state_dict().items()},
            "candidates": self.candidates_,
        }

    def _restore(self, state: State) -> None:
        self._design, self.candidates_ = Design.from_dict(state["design"]), state["candidates"]
        tensors = {name: torch.tensor(value) for name, value in state["tensors"].items()}
        self.net_ = ScoreNet(
            len(self._design.names),
            hidden=state["hidden"],
            members=len(tensors["mix"]),
            ramps="ramps.location" in tensors,
            random_state=0,
        )
        self.net_.double().eval().load_state_dict(tensors)
