"""The first stage as a Lightning DataModule."""

import os
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from odrl_torch.data.design import Design
from odrl_torch.data.features import require_table
from odrl_torch.data.guards import warn_about_study
from odrl_torch.data.vectors import check_aligned
from odrl_torch.errors import InputError, check_number
from odrl_torch.nuisance.learners import learners_by_role
from odrl_torch.problems.gains import make_sample
from odrl_torch.problems.nuisances import Nuisances
from odrl_torch.problems.problem import cross_fit
from odrl_torch.problems.reading import read_problem
from odrl_torch.rules.sample import Sample
from odrl_torch.stats.folds import check_folds, resolve_seed
from odrl_torch.training.batches import VALIDATION_BATCH, Batches, Rows
from odrl_torch.training.features import feature_tensor
from odrl_torch.training.serving import ResumableDataModule
from odrl_torch.training.workplace import Workplace


class CrossFitDataModule(ResumableDataModule):
    """Cross-fits the nuisances once, forms Z = (A - e)(Y - m), and serves ``Batch`` tuples.

    The nuisance nets train on the trainer's device, and the rows stay there. With several processes, the
    first cross-fits for all. Checkpoints hold the seed and no rows.

    Args:
        X: Covariates: an array, a tensor or a data frame, with text columns and gaps allowed.
        y: Outcomes.
        treatment: Each row's arm, under any two labels.
        nuisance: "net", "super_learner", "linear", an sklearn estimator, a torch module, or a dict that
            gives one of those for "propensity" and one for "outcome".
        n_folds: The number of cross-fitting folds, which are stratified by arm.
        folds: Each row's fold, in place of ``n_folds``.
        propensity: Known or ready probabilities of the arm that is not the control.
        outcome_mean: Ready out-of-fold predictions of ``y``.
        control: The control arm's label, where the labels do not show it.
        higher_is_better: The direction of a numeric outcome.
        good_outcome: The better label of an outcome with two.
        sample_weight: Non-negative weights.
        groups: Cluster labels. No cluster is split between folds, or between training and validation.
        cost: The cost of treating, in the outcome's units.
        validation_share: The share of rows that the score net does not train on. 0 turns validation off.
        batch_size: Rows in a batch, over all processes. None chooses from the number of rows.
        random_state: The seed. None takes that of ``seed_everything``, or else a fresh one.
        tailor: The covariates that the batches hold, by name or by position. The nuisances adjust for all.

    Example:
        >>> from odrl_torch.datasets import simulate
        >>> study = simulate(3, 200, random_state=0)
        >>> data = CrossFitDataModule(study.X, study.y, treatment=study.treatment, nuisance="linear")
        >>> data.n_features, data.z.shape
        (10, torch.Size([200]))
    """

    def __init__(
        self,
        X: Any,
        y: Any,
        *,
        treatment: Any,
        nuisance: Any = "net",
        n_folds: int = 5,
        folds: Any = None,
        propensity: Any = None,
        outcome_mean: Any = None,
        control: Any = None,
        higher_is_better: bool = True,
        good_outcome: Any = None,
        sample_weight: Any = None,
        groups: Any = None,
        cost: Any = None,
        validation_share: float = 0.2,
        batch_size: int | None = None,
        random_state: int | None = None,
        tailor: Any = None,
    ) -> None:
        super().__init__()
        check_number("n_folds", n_folds, 2, integer=True)
        check_number("validation_share", validation_share, 0, 0.9)
        check_number("batch_size", 1 if batch_size is None else batch_size, 1, integer=True)
        check_aligned(X=X, y=y, treatment=treatment, folds=folds, outcome_mean=outcome_mean)
        reading = {
            "control": control,
            "higher_is_better": higher_is_better,
            "good_outcome": good_outcome,
            "tailor": tailor,
        }
        columns = {"propensity": propensity, "sample_weight": sample_weight, "groups": groups, "cost": cost}
        self.problem = read_problem(X, y, treatment=treatment, **columns, **reading)
        self.settings = {"nuisance": nuisance, "n_folds": n_folds, "random_state": random_state, **reading}
        self._study = study = self.problem.study
        if study.n_arms != 2:
            raise InputError(
                f"CrossFitDataModule needs two arms, but got {list(study.coding.labels)}. "
                "Use ODRL, which takes more, or keep the rows of two."
            )
        warn_about_study(study)
        self.design = Design.fit(require_table(study.tailored, "CrossFitDataModule"))
        self._first_stage: dict[str, Any] = {
            "nuisance": learners_by_role(nuisance, self.problem.roles),
            "n_folds": n_folds,
            "folds": None
            if folds is None
            else check_folds(folds, len(study), arm=study.arm, groups=study.groups),
            "outcome_mean": outcome_mean,
        }
        self.validation_share, self.batch_size = validation_share, batch_size
        self.prepare_data_per_node = False
        self._seed_given = random_state is not None
        everything = os.environ.get("PL_GLOBAL_SEED")
        self.seed = resolve_seed(int(everything) if everything and random_state is None else random_state)
        self._nuisances: Nuisances | None = None
        self._rows: Rows | None = None

    @property
    def n_features(self) -> int:
        """The number of columns after encoding."""
        return len(self.design.names)

    @property
    def feature_names(self) -> list[str]:
        """The encoded columns' names, such as ``region = south``."""
        return list(self.design.names)

    @property
    def labels(self) -> tuple[Any, ...]:
        """The two arms, control first. A score of 0 or more recommends the second."""
        return self._study.coding.labels

    @property
    def nuisances(self) -> Nuisances:
        """The out-of-fold predictions, with their ``folds``, ``losses`` and ``overlap``."""
        if self._nuisances is None:
            self._nuisances = self._cross_fit()
        return self._nuisances

    @property
    def e_hat(self) -> Tensor:
        """Each row's E[A | x] = 2 * propensity - 1."""
        return torch.tensor(2 * self.nuisances.propensity[:, 1] - 1)

    @property
    def m_hat(self) -> Tensor:
        """Each row's E[Y | x]."""
        return torch.tensor(self.nuisances.outcome_mean)

    @property
    def z(self) -> Tensor:
        """Each row's double residual, net of any cost, and negated if lower outcomes are better."""
        return torch.from_numpy(self._sample().z)

    @property
    def is_validation(self) -> np.ndarray:
        """Whether each row is kept from the score net's training."""
        groups = self._study.groups
        units = np.arange(len(self._study)) if groups is None else np.unique(groups, return_inverse=True)[1]
        count = int(units.max()) + 1
        held_out = (
            min(count - 1, max(1, round(self.validation_share * count))) if self.validation_share else 0
        )
        return (np.random.default_rng([self.seed, 5]).permutation(count) < held_out)[units]

    def transform(self, X: Any) -> Tensor:
        """Encode new rows as the batches are encoded. A complete table of numbers keeps its values."""
        study = self._study
        inputs = study.covariates.schema.read_part(X, study.tailor)
        return feature_tensor(self.design, inputs).clone()

    def prepare_data(self) -> None:
        """Cross-fit. Lightning calls this in one process, while the others wait with no time limit."""
        self._nuisances = self.nuisances

    def setup(self, stage: str | None = None) -> None:
        """Cross-fit if that has not been done, and give every process the first one's result."""
        if self.trainer is None or self.trainer.is_global_zero:
            self.prepare_data()
        if self.trainer is not None and self.trainer.world_size > 1:
            self.seed, self._nuisances = self.trainer.strategy.broadcast((self.seed, self._nuisances))
            self._rows = None

    def train_dataloader(self) -> Batches:
        """Shuffled batches of the training rows."""
        return self._continuing(self._loader(~self.is_validation, self.batch_size, self.seed))

    def val_dataloader(self) -> Batches | list[Batches]:
        """Batches of the validation rows."""
        return self._loader(self.is_validation, VALIDATION_BATCH) if self.validation_share else []

    def predict_dataloader(self) -> Batches:
        """All the rows in order, in every process."""
        return Batches(self._resident(), np.arange(len(self._study)), VALIDATION_BATCH, None, None)

    def state_dict(self) -> dict[str, Any]:
        """The seed, from which a resumed run forms the same Z. Z itself is personal data."""
        return {**super().state_dict(), "seed": self.seed}

    def load_state_dict(self, state_dict: Mapping[str, Any]) -> None:
        """Take up the seed of a checkpoint, unless one was given."""
        super().load_state_dict(state_dict)
        if not self._seed_given and state_dict["seed"] != self.seed:
            self.seed, self._nuisances, self._rows = state_dict["seed"], None, None
            self.setup()

    @property
    def _device(self) -> torch.device:
        return torch.device("cpu") if self.trainer is None else self.trainer.strategy.root_device

    def _cross_fit(self) -> Nuisances:
        verbose = self.trainer is not None and self.trainer.progress_bar_callback is not None
        place = Workplace(self._device, verbose)
        return cross_fit(self.problem, seed=self.seed, place=place, **self._first_stage)

    def _sample(self) -> Sample:
        return make_sample(self.problem.completed(self.nuisances), self.nuisances)

    def _resident(self) -> Rows:
        with torch.inference_mode(False):  # the rows of a validation may be trained on later
            if self._rows is None:
                sample = self._sample()
                x = feature_tensor(self.design, sample.covariates)
                self._rows = Rows.pack(x, sample.z, sample.weight, sample.overlap, self.nuisances.folds)
            self._rows = self._rows.to(self._device)
        return self._rows

    def _loader(self, chosen: np.ndarray, batch_size: int | None, seed: int | None = None) -> Batches:
        return Batches(self._resident(), np.flatnonzero(chosen), batch_size, seed, self.trainer)
