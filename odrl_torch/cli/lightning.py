"""Lightning's own command line, on a file: ``python -m odrl_torch.cli.lightning fit --config ...``."""

import sys
from collections.abc import Sequence
from pathlib import Path

from jsonargparse import ArgumentParser, Namespace
from lightning.pytorch.cli import LightningArgumentParser, LightningCLI
from torch import nn

from odrl_torch.cli.config import convert, defaults
from odrl_torch.cli.console import note
from odrl_torch.cli.inputs import read_inputs
from odrl_torch.cli.predict import write_decisions
from odrl_torch.data.cells import as_text
from odrl_torch.datamodule import CrossFitDataModule
from odrl_torch.datasets.rhc import fetch_rhc
from odrl_torch.errors import InputError, collect_doubts
from odrl_torch.fitting.modules import fit_from_module
from odrl_torch.module import ODRLModule

__all__ = ["FileDataModule"]


class FileDataModule(CrossFitDataModule):
    """A ``CrossFitDataModule`` on a file, which is read as ``odrl fit`` reads it.

    Args:
        path: The table. "rhc" downloads the study of right heart catheterization.
        treatment: The column of arms.
        outcome: The column of outcomes.
        features: The covariates. None takes all the columns that have no other role.
        drop: Columns that are not covariates, in place of ``features``.
        propensity: A known probability of treatment, or its column.
        sample_weight: The column of weights.
        groups: The column of clusters.
        cost: The cost of treating, or its column.
        control: The control arm's label.
        good_outcome: The better label of an outcome with two.
        higher_is_better: The direction of a numeric outcome.
        nuisance: "net", "super_learner" or "linear".
        n_folds: The number of cross-fitting folds.
        validation_share: The share of rows to validate on.
        test_share: The share of rows to test on.
        batch_size: Rows in a batch, over all processes.
        text: Covariates that hold free text.
        text_model: The encoder of that text.
        categorical: Covariates whose numbers are labels.
        tailor: The only covariates that the net may read.
        event: For a censored time, the column that says how it ended.
        cause: The codes in that column that mean the event of interest.
        censored: The codes that mean censored.
        horizon: The time up to which outcomes count.
        target: What is made of a censored time, as for ``ODRL``.
        missing_outcome: "error", "model" or "drop".
        budget: The largest share to treat.
        denoise: False trains on the raw double residual.
        workdir: A folder that keeps the nuisances, for other runs with the same file and seed.
    """

    def __init__(
        self,
        path: str,
        treatment: str,
        outcome: str,
        *,
        features: list[str] | None = None,
        drop: list[str] | None = None,
        propensity: float | str | None = None,
        sample_weight: str | None = None,
        groups: str | None = None,
        cost: float | str | None = None,
        control: str | float | None = None,
        good_outcome: str | float | None = None,
        higher_is_better: bool = True,
        nuisance: str = "net",
        n_folds: int = 5,
        validation_share: float | None = None,
        test_share: float = 0.0,
        batch_size: int | None = None,
        text: list[str] | None = None,
        text_model: str | None = None,
        categorical: list[str] | None = None,
        tailor: list[str] | None = None,
        event: str | None = None,
        cause: list[str | float] | None = None,
        censored: list[str | float] | None = None,
        horizon: float | None = None,
        target: str = "restricted_mean",
        missing_outcome: str = "error",
        budget: float | None = None,
        denoise: bool = True,
        workdir: str | None = None,
    ) -> None:
        settings = defaults("fit") | {"data": _file(path), "treatment": treatment, "outcome": outcome}
        settings |= {"sample_weight": sample_weight, "groups": groups, "event": event}
        settings |= {"features": features, "drop": drop, "text": text, "categorical": categorical}
        for name, amount in (("propensity", propensity), ("cost", cost)):
            settings[name] = None if amount is None else convert(name, str(amount), dict)
        for name, label in (("control", control), ("good_outcome", good_outcome)):
            settings[name] = None if label is None else str(label)
        for name, codes in (("cause", cause), ("censored", censored)):
            settings[name] = codes and list(map(as_text, codes))
        with collect_doubts() as doubts:
            inputs = read_inputs(settings)
        super().__init__(
            inputs.X,
            inputs.y,
            **inputs.keywords,
            **{name: inputs.settings[name] for name in ("control", "good_outcome", "cause", "censored")},
            higher_is_better=higher_is_better,
            nuisance=nuisance,
            n_folds=n_folds,
            validation_share=validation_share,
            test_share=test_share,
            batch_size=batch_size,
            text=text,
            text_model=text_model,
            tailor=tailor,
            horizon=horizon,
            target=target,
            missing_outcome=missing_outcome,
            budget=budget,
            denoise=denoise,
            workdir=workdir,
        )
        self._doubts += [doubt.saved for doubt in doubts]


class _CommandLine(LightningCLI):
    def add_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        for name in ("n_features", "n_arms"):
            parser.link_arguments(f"data.{name}", f"model.{name}", apply_on="instantiate")
        parser.add_argument("--out", help="for predict: the file to write, using only the checkpoint")
        parser.add_argument("--keep", type=list[str], default=[], help="for predict: the columns to copy")

    def instantiate_classes(self) -> None:
        """New rows have no arms or outcomes, and so make no DataModule."""
        config = self.config[self.subcommand]
        if config.out is None:
            super().instantiate_classes()
            return
        if self.subcommand != "predict" or not config.ckpt_path:
            raise InputError("--out applies only to predict, and needs a checkpoint in --ckpt_path.")
        parser = ArgumentParser()
        parser.add_argument("--net", type=nn.Module | None)
        net = parser.instantiate_classes(Namespace(net=config.model.net)).net
        self.model = ODRLModule.load_from_checkpoint(config.ckpt_path, "cpu", weights_only=True, net=net)
        self._write(None, config.out)
        self.subcommand = None  # nothing is left to run

    def after_predict(self) -> None:
        if self.model.trained:
            whole = self.model.policy_state is not None and self.datamodule.settings["budget"] is None
            out = Path(self.trainer.log_dir or ".") / "predictions.csv"
            self._write(None if whole else self.datamodule, out, overwrite=True)

    def _write(self, data: CrossFitDataModule | None, out: str | Path, overwrite: bool = False) -> None:
        config = self.config["predict"]
        if config.out or self.trainer.is_global_zero:
            given = {"data": _file(config.data.path), "out": out, "keep": config.keep, "overwrite": overwrite}
            write_decisions(fit_from_module(self.model, data)[0].policy, defaults("predict") | given)


def _file(path: str) -> str:
    return str(fetch_rhc()) if path == "rhc" else path


def main(args: Sequence[str] | None = None) -> LightningCLI:
    """Run ``fit``, ``validate``, ``test`` or ``predict``."""
    return _CommandLine(ODRLModule, FileDataModule, args=None if args is None else list(args))


if __name__ == "__main__":
    try:
        main()
    except InputError as error:
        note(f"error: {error}")
        sys.exit(2)
