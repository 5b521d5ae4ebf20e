"""The first stage as a Lightning DataModule."""

import copy
import os
from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, distributed, nn

from odrl_torch.checks.leaks import warn_about_study
from odrl_torch.data.design import Design
from odrl_torch.data.frames import check_aligned
from odrl_torch.errors import InputError, ValidityWarning, check_number, warn
from odrl_torch.problems.gains import make_sample
from odrl_torch.problems.nuisances import Nuisances
from odrl_torch.problems.problem import cross_fit
from odrl_torch.problems.reading import read_problem
from odrl_torch.rules.sample import Sample
from odrl_torch.stats.folds import check_folds, resolve_seed
from odrl_torch.training.batches import Batches, Rows, reading_batch_size
from odrl_torch.training.context import TrainingContext
from odrl_torch.training.devices import feature_tensor
from odrl_torch.training.trainer import ResumableDataModule


class CrossFitDataModule(ResumableDataModule):
    """Cross-fits the nuisances once, forms Z = (A - e)(Y - m), and serves ``Batch`` tuples.

    The nuisance nets train on the trainer's device, and several processes share them. Checkpoints hold the
    seed and no rows.

    Args:
        X: A table of covariates, with text columns and missing values allowed. Or inputs for your own
            modules: an N-d tensor, a dict of tensors or a map-style Dataset.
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
        event: For censored times: 1 where the event was seen, and 0 where the time is censored.
        horizon: For censored times: the time up to which outcomes count.
        target: For censored times: "restricted_mean" or "survival".
        missing_outcome: "error", "model" or "drop".
        text: Columns of free text, for a pretrained encoder to embed.
        text_model: That encoder's name or folder.
        standardize: False passes a matrix, such as token ids, to your modules as it is.
        collate_fn: Puts a Dataset's items together as a batch.
        num_workers: The processes that read a Dataset.
        test_share: The share of rows that are kept for ``Trainer.test``, beside those for validation.
        workdir: A folder from which the cross-fitting of a torch module resumes. It holds per-row
            predictions, so delete it afterwards.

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
        event: Any = None,
        horizon: float | None = None,
        target: str = "restricted_mean",
        missing_outcome: str = "error",
        text: Any = None,
        text_model: Any = None,
        standardize: bool = True,
        collate_fn: Callable[[list[Any]], Any] | None = None,
        num_workers: int = 0,
        test_share: float = 0.0,
        workdir: str | os.PathLike[str] | None = None,
    ) -> None:
        super().__init__()
        check_number("n_folds", n_folds, 2, integer=True)
        check_number("validation_share", validation_share, 0, 0.9)
        check_number("test_share", test_share, 0, round(0.9 - validation_share, 9))
        check_number("batch_size", 1 if batch_size is None else batch_size, 1, integer=True)
        indexed = X if hasattr(X, "iloc") else None
        check_aligned(X=indexed, y=y, treatment=treatment, folds=folds, outcome_mean=outcome_mean)
        reading = {
            "control": control,
            "higher_is_better": higher_is_better,
            "good_outcome": good_outcome,
            "tailor": tailor,
            "horizon": horizon,
            "target": target,
            "missing_outcome": missing_outcome,
            "text": text,
            "text_model": text_model,
            "standardize": standardize,
            "collate_fn": collate_fn,
            "num_workers": num_workers,
        }
        columns = {"propensity": propensity, "sample_weight": sample_weight, "groups": groups, "cost": cost}
        self.problem = read_problem(X, y, treatment=treatment, event=event, **columns, **reading)
        # The same module may be the score net too, whose training must not reach the nuisances.
        nuisance = _with_copied_modules(nuisance)
        self.settings = {"nuisance": nuisance, "n_folds": n_folds, "random_state": random_state, **reading}
        self._study = study = self.problem.study
        if study.n_arms != 2:
            raise InputError(
                f"CrossFitDataModule needs two arms, but got {list(study.coding.labels)}. "
                "Use ODRL, which takes more, or keep the rows of two."
            )
        warn_about_study(study)
        self.design = None if study.tailored.table is None else Design.fit(study.tailored.table)
        if folds is not None:
            folds = check_folds(study.kept(folds), len(study), arm=study.arm, groups=study.groups)
        self._first_stage: dict[str, Any] = {
            "nuisance": self.problem.learners(nuisance),
            "n_folds": n_folds,
            "folds": folds,
            "outcome_mean": outcome_mean,
        }
        self.validation_share, self.test_share, self.batch_size = validation_share, test_share, batch_size
        self.workdir = None if workdir is None else Path(workdir)
        self._seed_given = random_state is not None
        everything = os.environ.get("PL_GLOBAL_SEED")
        self.seed = resolve_seed(int(everything) if everything and random_state is None else random_state)
        self._nuisances: Nuisances | None = None
        self._rows: Rows | None = None
        self._agreed = False  # whether all processes are known to hold the same nuisances

    @property
    def n_features(self) -> int:
        """The number of columns after encoding."""
        if self.design is None and self._schema.is_matrix:
            return self._schema.parts[0].shape[0]
        return len(self.feature_names)

    @property
    def table_width(self) -> int | None:
        """The number of columns that the module is to standardise, or None for inputs that it must not."""
        return None if self.design is None else len(self.design.names)

    @property
    def feature_names(self) -> list[str]:
        """The encoded columns' names, such as ``region = south``."""
        if self.design is None:
            raise AttributeError(
                f"X holds {self._schema}, and so has no columns. Use ODRLModule(net=module)."
            )
        return list(self.design.names)

    @property
    def labels(self) -> tuple[Any, ...]:
        """The two arms, control first. A score of 0 or more recommends the second."""
        return self._study.coding.labels

    @property
    def meaning(self) -> dict[str, Any]:
        """What a score's inputs and sign stand for, and which rows are for testing, as plain values.

        A trained module keeps a copy.
        """
        split = {"validation_share": float(self.validation_share), "test_share": float(self.test_share)}
        return {
            "inputs": self._schema.inputs() if self.design is None else list(map(str, self.design.names)),
            "arms": list(map(str, self.labels)),
            "higher_is_better": bool(self._study.coding.higher_is_better),
            "test_split": split | {"random_state": self.seed} if self.test_share else None,
        }

    @property
    def nuisances(self) -> Nuisances:
        """The out-of-fold predictions, with their ``folds``, ``losses`` and ``overlap``."""
        if self._nuisances is None:
            self._nuisances = self._cross_fit(self._place())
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
        """Whether each row is kept from the score net's training, for validation."""
        return self._held_out()[0]

    @property
    def is_test(self) -> np.ndarray:
        """Whether each row is kept from both training and validation."""
        return self._held_out()[1]

    def transform(self, X: Any) -> Any:
        """New rows as one batch for the module. A complete table of numbers keeps its values."""
        inputs = self._study.covariates.schema.read_part(X, self._study.tailor)
        if self.design is None:
            return next(inputs.load([np.arange(len(inputs))]))
        return feature_tensor(self.design, inputs).clone()

    def prepare_data(self) -> None:
        """Without a Trainer, cross-fit."""
        if self.trainer is None:
            self._nuisances = self.nuisances

    def setup(self, stage: str | None = None) -> None:
        """Without a Trainer, cross-fit. A Trainer has yet to read the seed of its checkpoint."""
        self.prepare_data()
        self._agreed = False

    def train_dataloader(self) -> Batches:
        """Shuffled batches of the training rows."""
        rows = self._resident()  # first, since the processes may yet have to agree on a seed
        index = np.flatnonzero(~(self.is_validation | self.is_test))
        return self._continuing(Batches(rows, index, self.batch_size, self.seed, self.trainer))

    def val_dataloader(self) -> Batches | list[Batches]:
        """Batches of the validation rows."""
        if not self.validation_share:
            return []
        return self._in_order(self._resident(), self.is_validation, self.trainer)

    def test_dataloader(self) -> Batches | list[Batches]:
        """Batches of the test rows, or of the validation rows if there are none."""
        if self.test_share:
            return self._in_order(self._resident(), self.is_test, self.trainer)
        warn(
            "There are no test rows, so this tests on the validation rows. They flatter a checkpoint that "
            "was chosen on them. Pass test_share= to keep rows for the test.",
            ValidityWarning,
        )
        return self.val_dataloader()

    def predict_dataloader(self) -> Batches:
        """All the rows in order, in every process."""
        return self._in_order(self._resident(), np.ones(len(self._study), bool), None)

    def state_dict(self) -> dict[str, Any]:
        """The seed, from which a resumed run forms the same Z. Z itself is personal data."""
        return {**super().state_dict(), "seed": self.seed}

    def load_state_dict(self, state_dict: Mapping[str, Any]) -> None:
        """Take up the seed of a checkpoint, unless one was given."""
        super().load_state_dict(state_dict)
        if not self._seed_given and state_dict["seed"] != self.seed:
            self.seed, self._nuisances, self._rows = state_dict["seed"], None, None

    @property
    def _schema(self) -> Any:
        return self._study.covariates.schema

    def _held_out(self) -> tuple[np.ndarray, np.ndarray]:
        """Masks of the validation rows and of the test rows. Some cluster is always left to train on."""
        groups = self._study.groups
        units = np.arange(len(self._study)) if groups is None else np.unique(groups, return_inverse=True)[1]
        count = int(units.max()) + 1
        sizes = [
            max(1, round(share * count)) if share else 0 for share in (self.validation_share, self.test_share)
        ]
        validation_end, test_end = np.minimum(np.cumsum(sizes), count - 1)
        place = np.random.default_rng([self.seed, 5]).permutation(count)[units]
        return place < validation_end, (validation_end <= place) & (place < test_end)

    def _place(self) -> TrainingContext:
        """This process alone, with the Trainer's device, precision and loggers."""
        trainer = self.trainer
        if trainer is None:
            return TrainingContext(workdir=self.workdir)
        shared = ("precision", "gradient_clip_val", "gradient_clip_algorithm")
        options = {name: getattr(trainer, name) for name in shared} | {"logger": trainer.loggers}
        verbose = trainer.progress_bar_callback is not None and trainer.is_global_zero
        return TrainingContext(trainer.strategy.root_device, verbose, self.workdir, options)

    def _cross_fit(self, place: TrainingContext) -> Nuisances:
        return cross_fit(self.problem, seed=self.seed, place=place, **self._first_stage)

    def _cross_fit_together(self, place: TrainingContext) -> None:
        """Take up the first process's seed and its nuisances, or else share the work of making them."""
        self.seed, self._nuisances = place.first(lambda: (self.seed, self._nuisances))
        self._nuisances = self._nuisances or self._cross_fit(place)
        self._rows, self._agreed = None, True

    def _sample(self) -> Sample:
        return make_sample(self.problem.completed(self.nuisances), self.nuisances)

    def _resident(self) -> Rows:
        trainer, place = self.trainer, self._place()
        can_share = not self._agreed and distributed.is_available() and distributed.is_initialized()
        with torch.inference_mode(False):  # the rows of a validation may be trained on later
            if can_share and trainer is not None and trainer.world_size > 1:
                self._cross_fit_together(replace(place, rank=trainer.global_rank, size=trainer.world_size))
            if self._rows is None:
                sample = self._sample()
                x: Any = (
                    sample.features if self.design is None else feature_tensor(self.design, sample.covariates)
                )
                self._rows = Rows.pack(x, sample.z, sample.weight, sample.overlap, self.nuisances.folds)
            self._rows = self._rows.to(place.device)
        return self._rows

    def _in_order(self, rows: Rows, chosen: np.ndarray, trainer: Any) -> Batches:
        return Batches(rows, np.flatnonzero(chosen), reading_batch_size(rows, self.batch_size), None, trainer)


def _with_copied_modules(nuisance: Any) -> Any:
    if isinstance(nuisance, Mapping):
        return {role: _with_copied_modules(learner) for role, learner in nuisance.items()}
    return copy.deepcopy(nuisance) if isinstance(nuisance, nn.Module) else nuisance
