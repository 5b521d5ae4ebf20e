"""Lightning's own command line, on a file: ``python -m odrl_torch.cli.lightning fit --config ...``."""

import sys
from collections.abc import Sequence

from lightning.pytorch.cli import LightningArgumentParser, LightningCLI

from odrl_torch.cli.console import parse
from odrl_torch.cli.inputs import read_inputs
from odrl_torch.cli.messages import note
from odrl_torch.datamodule import CrossFitDataModule
from odrl_torch.datasets.rhc import fetch_rhc
from odrl_torch.errors import InputError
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
        validation_share: float = 0.2,
        test_share: float = 0.0,
        batch_size: int | None = None,
    ) -> None:
        named = {"treatment": treatment, "outcome": outcome, "sample_weight": sample_weight, "groups": groups}
        labelled = {"propensity": propensity, "cost": cost, "control": control, "good_outcome": good_outcome}
        flags = [f"--{name}={value}" for name, value in (named | labelled).items() if value is not None]
        _, settings = parse(["fit", str(fetch_rhc()) if path == "rhc" else path, *flags])
        inputs = read_inputs(settings | {"features": features, "drop": drop})
        super().__init__(
            inputs.X,
            inputs.y,
            **inputs.keywords,
            control=settings["control"],
            good_outcome=settings["good_outcome"],
            higher_is_better=higher_is_better,
            nuisance=nuisance,
            n_folds=n_folds,
            validation_share=validation_share,
            test_share=test_share,
            batch_size=batch_size,
        )


class _CommandLine(LightningCLI):
    def add_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        parser.link_arguments("data.n_features", "model.n_features", apply_on="instantiate")


def main(args: Sequence[str] | None = None) -> LightningCLI:
    """Run ``fit``, ``validate``, ``test`` or ``predict``."""
    return _CommandLine(ODRLModule, FileDataModule, args=None if args is None else list(args))


if __name__ == "__main__":
    try:
        main()
    except InputError as error:
        note(f"error: {error}")
        sys.exit(2)
