"""Rows from a user's own loader, from which a model can measure its scaling."""

from typing import Any

import numpy as np
import torch
from torch.utils.data import DataLoader, IterableDataset

from odrl_torch.training.batches import Batch, Rows, as_batch

_MOST_ROWS = 4096


def sample_of(loader: Any) -> Rows | None:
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
    return as_rows([as_batch(batch) for batch in sample])


def as_rows(batches: list[Batch]) -> Rows:
    """The batches, joined."""
    x, z, weight, overlap, _ = (
        None if parts[0] is None else torch.cat(parts).detach().cpu() for parts in zip(*batches, strict=True)
    )
    assert z is not None
    columns = (torch.ones_like(z) if column is None else column for column in (z, weight, overlap, None))
    return Rows(x, torch.stack([column.float() for column in columns], dim=1))
