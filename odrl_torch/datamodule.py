"""The first stage as a Lightning DataModule."""

import copy
import os
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import pandas as pd
import torch
from lightning.pytorch import Trainer
from numpy.typing import ArrayLike
from torch import Tensor, distributed, nn

from odrl_torch.checks.leaks import warn_about_study
from odrl_torch.data.cells import Label
from odrl_torch.data.design import Design
from odrl_torch.data.frames import check_aligned
from odrl_torch.data.schema import Covariates, Schema
from odrl_torch.data.tensors import Collate
from odrl_torch.errors import ValidityWarning, check_choice, check_number, collect_doubts, warn
from odrl_torch.fitting.estimators import ByArm, Columns
from odrl_torch.fitting.first_stage import FirstStage
from odrl_torch.fitting.limits import check_limits
from odrl_torch.fitting.modules import PackedPolicy, pack_policy, unpack_policy
from odrl_torch.fitting.prices import Pricing
from odrl_torch.limits.kinds import Limits, harm_columns, read_limits
from odrl_torch.module import ODRLModule
from odrl_torch.nn.calling import to_device
from odrl_torch.persistence.policies import Location
from odrl_torch.policy.allocation import decoded_column
from odrl_torch.problems.first_stage import cross_fit
from odrl_torch.problems.nuisances import Nuisances
from odrl_torch.problems.reading import read_problem
from odrl_torch.rules.net.rows import real_rows, training_rows
from odrl_torch.rules.sample import Sample
from odrl_torch.stats.folds import check_folds, resolve_seed
from odrl_torch.training.batches import Batches, Rows, reading_batch_size
from odrl_torch.training.context import TrainingContext
from odrl_torch.training.devices import feature_tensor
from odrl_torch.training.trainer import ResumableDataModule

T = TypeVar("T")

_RAW_VALIDATION, _DENOISED_VALIDATION = 0.2, 0.05  # a row that validates is lost to the effect model


class CrossFitDataModule(ResumableDataModule):
    """Cross-fits the nuisances once, forms Z = (A - e)(Y - m), and serves ``Batch`` tuples.

    Training batches hold denoised gains, from an effect model that never saw the validation or test rows.
    Those keep their raw Z. The first stage trains on the trainer's device, and several processes share it.
    Checkpoints hold the seed and no rows.

    Args:
        X: A table of covariates, with text columns and missing values allowed. Or inputs for your own
            modules: an N-d tensor, a dict of tensors or a map-style Dataset.
        y: Outcomes.
        treatment: Each row's arm, under any labels.
        nuisance: "net", "super_learner", "linear", an sklearn estimator, a torch module, or a dict that
            gives one of those for "propensity" and one for "outcome".
        n_folds: The number of cross-fitting folds, which are stratified by arm.
        folds: Each row's fold, in place of ``n_folds``.
        propensity: Known or ready probabilities of the arm that is not the control, or of each by label.
        outcome_mean: Ready out-of-fold predictions of ``y``.
        control: The control arm's label, where the labels do not show it.
        higher_is_better: The direction of a numeric outcome.
        good_outcome: The better label of an outcome with two.
        sample_weight: Non-negative weights.
        groups: Cluster labels. No cluster is split between folds, or between training and validation.
        cost: The cost of treating, in the outcome's units.
        validation_share: The share of rows that neither the net nor its effect model learns from. None is a
            twentieth, or a fifth for raw gains, on which a net must be stopped early. 0 turns it off.
        batch_size: Rows in a batch, over all processes. None chooses from the number of rows.
        random_state: The seed. None takes that of ``seed_everything``, or else a fresh one.
        tailor: The covariates that the batches hold, by name or by position. The nuisances adjust for all.
        event: For censored times: each row's status, as for ``ODRL``.
        horizon: For censored times: the time up to which outcomes count.
        target: For censored times: "restricted_mean", "survival", "time_lost" or "incidence".
        missing_outcome: "error", "model" or "drop".
        text: Columns of free text, for a pretrained encoder to embed.
        text_model: That encoder's name or folder.
        standardize: False passes a matrix, such as token ids, to your modules as it is.
        collate_fn: Puts a Dataset's items together as a batch.
        num_workers: The processes that read a Dataset.
        test_share: The share of rows that are kept for ``Trainer.test``, beside those for validation.
        workdir: A folder that keeps the nuisances and the effect model, for other runs with the same rows
            and seed. It holds per-row predictions, so delete it afterwards.
        denoise: False trains on the raw Z, as the paper does. So do inputs that are not a table.
        cause: For censored times: the code of the event of interest, or several.
        censored: For censored times: the code that means censored, or several.
        budget: As for ``ODRL``. The batches are net of its price, and ``ODRL.from_module`` enforces it.
        limits: Likewise.

    Example:
        >>> from odrl_torch.datasets import simulate
        >>> study = simulate(3, 200, random_state=0)
        >>> data = CrossFitDataModule(study.X, study.y, treatment=study.treatment, nuisance="linear")
        >>> data.n_features, data.z.shape
        (10, torch.Size([200]))
    """

    def __init__(
        self,
        X: object,
        y: ArrayLike,
        *,
        treatment: ArrayLike,
        nuisance: object = "net",
        n_folds: int = 5,
        folds: ArrayLike | None = None,
        propensity: ByArm | None = None,
        outcome_mean: ArrayLike | None = None,
        control: Label | None = None,
        higher_is_better: bool = True,
        good_outcome: Label | None = None,
        sample_weight: ArrayLike | None = None,
        groups: ArrayLike | None = None,
        cost: ByArm | None = None,
        validation_share: float | None = None,
        batch_size: int | None = None,
        random_state: int | None = None,
        tailor: Columns | None = None,
        event: ArrayLike | None = None,
        horizon: float | None = None,
        target: str = "restricted_mean",
        missing_outcome: str = "error",
        text: Columns | None = None,
        text_model: Location | None = None,
        standardize: bool = True,
        collate_fn: Collate | None = None,
        num_workers: int = 0,
        test_share: float = 0.0,
        workdir: Location | None = None,
        denoise: bool = True,
        cause: Label | Sequence[Label] | None = None,
        censored: Label | Sequence[Label] | None = None,
        budget: float | None = None,
        limits: Limits = None,
    ) -> None:
        super().__init__()
        check_number("n_folds", n_folds, 2, integer=True)
        # The test rows come after this share, so that they are the same whatever None comes to mean.
        self._before_test = _RAW_VALIDATION if validation_share is None else validation_share
        check_number("validation_share", self._before_test, 0, 0.9)
        check_number("test_share", test_share, 0, round(0.9 - self._before_test, 9))
        check_number("batch_size", 1 if batch_size is None else batch_size, 1, integer=True)
        check_choice("denoise", denoise, (True, False))
        indexed = X if hasattr(X, "iloc") else None
        check_aligned(X=indexed, y=y, treatment=treatment, folds=folds, outcome_mean=outcome_mean)
        reading = {
            "control": control,
            "higher_is_better": higher_is_better,
            "good_outcome": good_outcome,
            "tailor": tailor,
            "horizon": horizon,
            "target": target,
            "cause": cause,
            "censored": censored,
            "missing_outcome": missing_outcome,
            "text": text,
            "text_model": text_model,
            "standardize": standardize,
            "collate_fn": collate_fn,
            "num_workers": num_workers,
        }
        columns = {"propensity": propensity, "sample_weight": sample_weight, "groups": groups, "cost": cost}
        with collect_doubts() as doubts:
            self.problem = read_problem(
                X, y, treatment=treatment, event=event, harms=harm_columns(limits), **columns, **reading
            )
            self._study = study = self.problem.study
            warn_about_study(study)
        check_limits(study, limits, budget)
        self._doubts = [doubt.saved for doubt in doubts]
        # The same module may be the score net too, whose training must not reach the nuisances.
        nuisance = _with_copied_modules(nuisance)
        self.problem.learners(nuisance)  # refuses a bad one before any training
        self.settings: dict[str, Any] = {"nuisance": nuisance, "n_folds": n_folds, **reading}
        self.settings |= {
            "random_state": random_state,
            "denoise": denoise,
            "budget": budget,
            "limits": limits,
        }
        self.design = None if study.tailored.table is None else Design.fit(study.tailored.table)
        if folds is not None:
            check_folds(study.kept(folds), len(study), arm=study.arm, groups=study.groups)
        self._given = {"n_folds": n_folds, "folds": folds, "outcome_mean": outcome_mean}
        self._denoised = denoise and self.design is not None
        if validation_share is None:
            validation_share = _DENOISED_VALIDATION if self._denoised else _RAW_VALIDATION
        self.validation_share, self.test_share, self.batch_size = validation_share, test_share, batch_size
        self.workdir = None if workdir is None else Path(workdir)
        self._seed_given = random_state is not None
        everything = os.environ.get("PL_GLOBAL_SEED")
        self.seed = resolve_seed(int(everything) if everything and random_state is None else random_state)
        self._nuisances: Nuisances | None = None
        self._made: dict[Hashable, Any] = {}  # all that follows from the seed and the nuisances
        self._agreed = False  # whether all processes are known to hold the same nuisances

    @property
    def n_arms(self) -> int:
        """The number of arms."""
        return self._study.n_arms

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
                f"X holds {self._schema}, and so has no columns for the built-in net. Give ODRLModule "
                "your own module, as net=."
            )
        return list(self.design.names)

    @property
    def labels(self) -> tuple[Label, ...]:
        """The arms, control first. Of two, a score of 0 or more recommends the second."""
        return self._study.coding.labels

    @property
    def meaning(self) -> dict[str, Any]:
        """What a score's inputs and sign stand for, and which rows are for testing, as plain values.

        A trained module keeps a copy.
        """
        texts = self._study.tailored.schema.to_dict().get("text", {}).get("embeddings", [])
        split = {"validation_share": float(self._before_test), "test_share": float(self.test_share)}
        return {
            "inputs": self._schema.inputs() if self.design is None else list(map(str, self.design.names)),
            "arms": list(map(str, self.labels)),
            "higher_is_better": bool(self._study.coding.higher_is_better),
            "text": [text["axes"].sum(axis=0).tolist() for text in texts],
            "test_split": split | {"random_state": self.seed} if self.test_share else None,
        }

    @property
    def nuisances(self) -> Nuisances:
        """The out-of-fold predictions, with their ``folds``, ``losses`` and ``overlap``."""
        if self._nuisances is None:
            self._nuisances = self._cross_fit(self._context())
        return self._nuisances

    @property
    def first_stage(self) -> FirstStage:
        """What ``ODRL.fit`` reuses: the nuisances and the effect model of all but the test rows."""
        return self._stage(self.is_test)

    @property
    def policy_state(self) -> bytes:
        """All of a saved policy but its rule, which a trained module keeps. It holds no rows."""
        stage, seen = self._training_stage, self.first_stage.study
        return self._once(
            "policy", lambda: pack_policy(stage, seen, self.design, self.settings, self.batch_size)
        )

    @property
    def e_hat(self) -> Tensor:
        """Each row's E[A | x] = 2 * propensity - 1; or with over two arms, that of each against the rest."""
        propensity = self.nuisances.propensity
        return torch.tensor(2 * (propensity[:, 1] if self.n_arms == 2 else propensity) - 1)

    @property
    def m_hat(self) -> Tensor:
        """Each row's E[Y | x]."""
        return torch.tensor(self.nuisances.outcome_mean)

    @property
    def z(self) -> Tensor:
        """Each row's raw double residual, net of any cost, and negated if lower outcomes are better.

        With over two arms it has a column for each, whose differences are the pairs' gains.
        """
        return torch.from_numpy(self.problem.gains(self.nuisances).z)

    @property
    def is_validation(self) -> np.ndarray:
        """Whether each row is kept from the score net's training, for validation."""
        return self._held_out()[0]

    @property
    def is_test(self) -> np.ndarray:
        """Whether each row is kept from both training and validation."""
        return self._held_out()[1]

    def transform(self, X: object) -> Any:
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
        """Shuffled batches of the training rows and, if their gains are denoised, of made-up ones."""
        self._agree()
        if self._denoised:
            module = self._module
            near_boundary = module is not None and module.scaler is None and module.prices is None
            rows = self._resident(("training", near_boundary), lambda: self._denoised_rows(near_boundary))
            index = np.arange(len(rows.x))
        else:
            rows = self._resident("raw", self._raw_rows)
            index = np.flatnonzero(~(self.is_validation | self.is_test))
        return self._continuing(Batches(rows, index, self.batch_size, self.seed, self.trainer))

    def val_dataloader(self) -> Batches | list[Batches]:
        """Batches of the validation rows, with their raw gains."""
        if not self.validation_share:
            return []
        return self._in_order(self._judged_rows(), self.is_validation, self.trainer)

    def test_dataloader(self) -> Batches | list[Batches]:
        """Batches of the test rows, or of the validation rows if there are none."""
        if self.test_share:
            rows = self._judged_rows()
            self._warn_if_seen()
            return self._in_order(rows, self.is_test, self.trainer)
        warn(
            "There are no test rows, so this test uses the validation rows. Its figures are too good for a "
            "checkpoint that was chosen on those rows. Pass test_share= to keep rows for the test.",
            ValidityWarning,
        )
        return self.val_dataloader()

    def predict_dataloader(self) -> Batches:
        """All the rows in order, in every process."""
        return self._in_order(self._judged_rows(), np.ones(len(self._study), bool), None)

    def state_dict(self) -> dict[str, Any]:
        """The seed, from which a resumed run forms the same Z. Z itself is personal data."""
        return {**super().state_dict(), "seed": self.seed}

    def load_state_dict(self, state_dict: Mapping[str, Any]) -> None:
        """Take up the seed of a checkpoint, unless one was given."""
        super().load_state_dict(state_dict)
        if not self._seed_given and state_dict["seed"] != self.seed:
            self.seed, self._nuisances, self._made = state_dict["seed"], None, {}

    @property
    def _schema(self) -> Any:
        return self._study.covariates.schema

    def _held_out(self) -> tuple[np.ndarray, np.ndarray]:
        """Masks of the validation rows and of the test rows. Some cluster is always left to train on."""
        groups = self._study.groups
        units = np.arange(len(self._study)) if groups is None else np.unique(groups, return_inverse=True)[1]
        count = int(units.max()) + 1
        shares = self.validation_share, self._before_test, self.test_share
        validated, before, tested = (max(1, round(share * count)) if share else 0 for share in shares)
        place = np.random.default_rng([self.seed, 5]).permutation(count)[units]
        may_leave = place < count - 1
        return may_leave & (place < validated), may_leave & (before <= place) & (place < before + tested)

    @property
    def _module(self) -> ODRLModule | None:
        module = None if self.trainer is None else self.trainer.lightning_module
        return module if isinstance(module, ODRLModule) else None

    def _context(self) -> TrainingContext:
        """This process alone, with the Trainer's device, precision and loggers."""
        trainer = self.trainer
        if trainer is None:
            return TrainingContext(workdir=self.workdir)
        shared = ("precision", "gradient_clip_val", "gradient_clip_algorithm")
        options = {name: getattr(trainer, name) for name in shared} | {"logger": trainer.loggers}
        verbose = trainer.progress_bar_callback is not None and trainer.is_global_zero
        return TrainingContext(trainer.strategy.root_device, verbose, self.workdir, options)

    def _cross_fit(self, context: TrainingContext) -> Nuisances:
        options: dict[str, Any] = {"seed": self.seed, "arm_means": self.n_arms > 2, **self._given}
        with collect_doubts() as doubts, torch.inference_mode(False):
            nuisances = cross_fit(
                self.problem, self.settings["nuisance"], **options, context=context, overwrite=True
            )
        self._doubts += [doubt.saved for doubt in doubts]
        return nuisances

    def _agree(self) -> None:
        """Among several processes, take up the first one's seed and nuisances, or share the work of them."""
        trainer = self.trainer
        can_share = not self._agreed and distributed.is_available() and distributed.is_initialized()
        if can_share and trainer is not None and trainer.world_size > 1:
            context = replace(self._context(), rank=trainer.global_rank, size=trainer.world_size)
            seed, ready = context.first(lambda: (self.seed, self._nuisances))
            if ready is None or self._nuisances is None or seed != self.seed:
                self.seed, self._made = seed, {}
            self._nuisances, self._agreed = ready or self._cross_fit(context), True

    def _once(self, key: Hashable, make: Callable[[], T]) -> T:
        if key not in self._made:
            with torch.inference_mode(False):  # the rows of a validation may be trained on later
                self._made[key] = make()
        return self._made[key]

    def _stage(self, left_out: np.ndarray) -> FirstStage:
        """The first stage without some rows. Its effect model is fitted when it is first asked for."""

        def make() -> FirstStage:
            nuisances, nuisance = self.nuisances, self.settings["nuisance"]
            context = TrainingContext(self._context().device, workdir=self.workdir)
            doubts = tuple(dict.fromkeys(self._doubts))
            whole = FirstStage(self.problem, nuisances, nuisance, context=context, doubts=doubts)
            return whole.take(~left_out) if left_out.any() else whole

        return self._once(("stage", int(left_out.sum())), make)

    @property
    def _training_stage(self) -> FirstStage:
        return self._stage(self.is_validation | self.is_test)

    def _resident(self, key: Hashable, make: Callable[[], Rows]) -> Rows:
        """Rows that are made once, and then stay on the device."""
        rows = self._once(key, lambda: replace(make(), meaning=self.meaning))
        with torch.inference_mode(False):
            self._made[key] = rows.to(self._context().device)
        return self._made[key]

    def _charged(self, sample: Sample) -> Sample:
        """Net of the limits' prices, which come from the effects in the training rows."""
        limits = read_limits(self.settings["limits"], self.settings["budget"])
        if not limits or self.design is None:
            return sample
        return sample.charged(self._once("pricing", lambda: Pricing(self._training_stage, limits)).charge)

    def _raw_rows(self) -> Rows:
        return real_rows(self._charged(self.problem.gains(self.nuisances)), self.design, self.nuisances.folds)

    def _denoised_rows(self, near_boundary: bool) -> Rows:
        sample = self._charged(self._training_stage.sample()).weighted_rows()
        return training_rows(sample, self.design, self.seed, near_boundary=near_boundary)

    def _judged_rows(self) -> Rows:
        """All the rows, with raw gains. Outside a fit, a trained module gets them in its own encoding."""
        self._agree()
        rows, packed = self._resident("raw", self._raw_rows), self._trained_on()
        if packed is None or packed.design is None or self.design is None:
            return rows
        if packed.design.names == self.design.names and (packed.design.fill == self.design.fill).all():
            return rows
        theirs, own = packed.policy.schema, self._schema
        by_name = (theirs.named and own.named) or theirs.names == own.names
        if not by_name or type(theirs) is not Schema:  # the module then refuses rows of another meaning
            return rows
        x = feature_tensor(packed.design, _conformed(self._study.covariates, packed.policy.scorer.schema))
        meaning = self.meaning | {"inputs": packed.design.names, "text": []}
        return Rows(x, to_device(rows.columns, x.device), meaning=meaning).to(self._context().device)

    def _trained_on(self) -> PackedPolicy | None:
        """What the Trainer's module keeps of its DataModule, unless it is now being fitted on this one."""
        module = self._module
        if module is None or module.policy_state is None or module.trainer.state.fn == "fit":
            return None
        return unpack_policy(module.policy_state)

    def _warn_if_seen(self) -> None:
        if (packed := self._trained_on()) is None:
            return
        if (share := packed.policy.seen_share(self._study.covariates.take(self.is_test))) > 0:
            warn(
                f"The module was trained or validated on about {share:.0%} of these test rows, so its "
                "figures are too good. Give this DataModule the random_state, validation_share and "
                "test_share of the one that the module was trained on.",
                ValidityWarning,
            )

    def _in_order(self, rows: Rows, chosen: np.ndarray, trainer: Trainer | None) -> Batches:
        return Batches(rows, np.flatnonzero(chosen), reading_batch_size(rows, self.batch_size), None, trainer)


def _conformed(covariates: Any, schema: Schema) -> Covariates:
    """The covariates as another fit's schema reads them: by name, and with its own codes for the levels."""
    if covariates.schema == schema:
        return covariates
    columns = (decoded_column(covariates, j) for j in range(len(covariates.schema.columns)))
    return schema.read(pd.concat(columns, axis=1))


def _with_copied_modules(nuisance: object) -> object:
    if isinstance(nuisance, Mapping):
        return {role: _with_copied_modules(learner) for role, learner in nuisance.items()}
    return copy.deepcopy(nuisance) if isinstance(nuisance, nn.Module) else nuisance
