"""Set a model's scaling of the covariates and of Z from the rows that it trains on, whoever loads them."""

from typing import Any

import numpy as np
import torch
from torch.utils.data import DataLoader, IterableDataset

from odrl_torch.errors import DataWarning, warn
from odrl_torch.training.batches import Batch, Batches, Rows, as_batch
from odrl_torch.training.nets import check_standardized

_MOST_ROWS, _FEWEST_ROWS = 4096, 100


class Measuring:
    """Fits an ``ODRLModule``'s scaler once, at the first moment when rows can be read.

    Attributes:
        settled: Whether weights have been trained behind the scaler as it is, fitted or not.
    """

    def __init__(self) -> None:
        self.settled, self._reserved = False, False

    def reserve(self, module: Any) -> None:
        """Give the scaler its size: weight averaging copies the module before any rows can be read."""
        width = module.net.n_features if module.scaler is None else None
        width = getattr(module.trainer.datamodule, "table_width", width)
        if width is not None and self._is_due(module):
            module.standardize.fit_(torch.zeros(2, width))
            self._reserved = True

    def from_loader(self, module: Any, loader: Any) -> None:
        """At the start of training."""
        if isinstance(loader, Batches):
            self._measure(module, loader.rows)
        elif module.scaler is not None and not self._reserved:
            self.settled = True  # the user's loader and the user's net were made for each other
        elif self._is_due(module) and (sample := _sample_of(loader, module.n_arms)) is not None:
            self._measure(module, sample)

    def from_batch(self, module: Any, batch: Any) -> None:
        """Before each step, for a loader that could not be read ahead."""
        if not self._is_due(module):
            return
        rows = module.trainer.strategy.broadcast(_as_rows([as_batch(batch, module.n_arms)]))
        self._measure(module, rows)
        if len(rows.x) < _FEWEST_ROWS:
            warn(
                f"This loader cannot be read ahead, so covariates are scaled by its first {len(rows.x)} "
                "rows. Use larger batches, or a DataLoader over a map-style Dataset.",
                DataWarning,
            )

    def _is_due(self, module: Any) -> bool:
        return not self.settled and (self._reserved or not module.standardize.fitted)

    def _measure(self, module: Any, rows: Rows) -> None:
        module.scales.copy_(rows.scales())
        if rows.is_table and self._is_due(module):
            module.standardize.fit_(rows.x)
            if module.scaler is not None:
                check_standardized(module.net, rows.x)
        self.settled = True


def _sample_of(loader: Any, n_arms: int) -> Rows | None:
    """Evenly spaced rows, the same in every process, or None if reading them would use up a stream."""
    if not isinstance(loader, DataLoader) or isinstance(loader.dataset, IterableDataset):
        return None
    if loader.batch_sampler is None:  # its sampler may hold indexes of any kind
        return None
    n = len(loader.dataset)  # type: ignore[arg-type]
    rows = np.linspace(0, n - 1, min(n, _MOST_ROWS)).round().astype(int).tolist()
    sample = DataLoader(
        loader.dataset, batch_sampler=[rows], collate_fn=loader.collate_fn, generator=torch.Generator()
    )
    return _as_rows([as_batch(batch, n_arms) for batch in sample])


def _as_rows(batches: list[Batch]) -> Rows:
    """The batches, joined."""
    x, z, weight, overlap, _ = (
        None if parts[0] is None else torch.cat(parts).detach().cpu() for parts in zip(*batches, strict=True)
    )
    assert z is not None
    columns = (z.new_ones(len(z)) if column is None else column for column in (z, weight, overlap, None))
    return Rows(x, torch.column_stack([column.float() for column in columns]))
