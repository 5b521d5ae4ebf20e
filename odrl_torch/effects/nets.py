"""Small sparse ReLU nets, which find an effect that is curved in many covariates at once."""

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from odrl_torch.effects.regression import LONG_TABLE, Regression, owners
from odrl_torch.nn.schedule import batch_size_for, steps_for
from odrl_torch.nn.stacked import StackedMLP, noise_level
from odrl_torch.policy.effects import Posterior, Units
from odrl_torch.training.stack import row_batches, train_stack

HIDDEN = (32, 16)
FOLD_NETS, FINAL_NETS = 1, 5
RATE, DECAY = 0.04, 0.1  # AdamW's. A high rate lets a few hundred steps suffice
PENALTY, KNEE = 1.0, 0.5  # on each input's weights, in units of what noise would reach; and where it fades
STEP_SHARE = 0.8
# On a long table a net is short of steps, and not of rows. So it trains for longer, with less decay and a
# higher penalty, each by this power of the rows.
GROWTH = 0.3


def fit_nets(rows: Regression, rng: np.random.Generator) -> list[Posterior]:
    """The nets of each training set, as if each were a draw from a posterior."""
    (n, width), d = rows.x.shape, rows.treatment.shape[1]
    owner = owners(rows, FOLD_NETS, FINAL_NETS)
    size, longer = batch_size_for(n), max(1.0, n / LONG_TABLE) ** GROWTH
    generator = torch.Generator().manual_seed(int(rng.integers(2**31)))
    net = StackedMLP(len(owner), width, HIDDEN, generator, outputs=d).to(rows.x.device)
    # An output of 1 stands for a typical gain.
    unit = (rows.treatment.norm(dim=1) * rows.outcome).abs().mean().clamp(min=1e-6)
    # Side by side, so that a batch takes one gather.
    targets = torch.column_stack([rows.treatment, rows.outcome / unit, rows.weight[owner.tolist()].T / size])

    def batches() -> Iterator[tuple[Tensor, ...]]:
        for block in row_batches(np.arange(n), size, rng):
            for index in torch.from_numpy(block).to(rows.x.device):
                treatment, outcome, weight = targets.index_select(0, index).T.split([d, 1, len(owner)])
                yield rows.x.index_select(0, index).unsqueeze(0), treatment, outcome, weight

    steps = round(STEP_SHARE * longer * steps_for(n))
    shrinkage = rows.x.new_full((len(owner),), PENALTY * longer * noise_level(HIDDEN[0], size / n))
    rate = RATE * min(1.0, steps_for(30_000) / steps_for(n))
    kept = train_stack(
        net,
        batches(),
        _robinson_gradient,
        stops=[steps],
        shrinkage=shrinkage,
        rate=rate,
        decay=DECAY / longer**2,
        knee=KNEE,
    )
    *hidden, last = (parameter[0].cpu().numpy() for parameter in kept)
    fits = []
    for own in owner == np.arange(len(rows.weight))[:, None]:
        # A draw is one net's last layer, with 0 for the units of the others.
        draws = np.einsum("mk,mdu->mkud", np.eye(own.sum()), last[own] * float(unit))
        fits.append(Posterior(Units(*(layer[own] for layer in hidden)), draws.reshape(own.sum(), -1, d)))
    return fits


def _robinson_gradient(effects: Tensor, treatment: Tensor, outcome: Tensor, weight: Tensor) -> Tensor:
    missed = (effects * treatment).sum(dim=1) - outcome
    return (missed * weight).unsqueeze(1) * treatment
