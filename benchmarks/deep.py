"""Images through both stages: regret on sklearn's digits, and memory as a Dataset grows."""

import multiprocessing
import resource
from dataclasses import dataclass

import numpy as np
import torch
from scipy.special import expit
from sklearn.datasets import load_digits
from torch import nn
from torch.utils.data import Dataset

from benchmarks import runner
from odrl_torch import ODRL
from odrl_torch.rules import NetRule

ROWS, FRESH_ROWS, TRAINING_DIGITS = 4000, 5000, 1200
CANVAS = {"centred": 8, "shifted": 12}
SCAN_ROWS, SCAN_SHAPE = 2000, (3, 96, 96)


@dataclass(frozen=True)
class Digits:
    """Even digits are treated more and do better anyway. Treatment helps only those with a loop."""

    images: torch.Tensor
    treatment: np.ndarray
    y: np.ndarray
    tau: np.ndarray

    def regret(self, treated: np.ndarray) -> float:
        return float(np.mean(np.abs(self.tau) * (treated != (self.tau > 0))))


def draw(problem: str, seed: int) -> tuple[Digits, Digits]:
    """Rows to fit and fresh rows, which share no handwritten digit."""
    rng, source, side = np.random.default_rng(seed), load_digits(), CANVAS[problem]

    def rows(pool: np.ndarray, n: int) -> Digits:
        chosen = rng.choice(pool, n)
        images = np.zeros((n, 1, side, side), np.float32)
        for image, digit, (top, left) in zip(
            images, chosen, rng.integers(side - 7, size=(n, 2)), strict=True
        ):
            image[0, top : top + 8, left : left + 8] = source.images[digit] / 16
        images += rng.normal(0, 0.05, images.shape)  # so that no two rows are the same
        label = source.target[chosen]
        confounder, tau = (
            np.where(label % 2 == 0, 1.0, -1.0),
            np.where(np.isin(label, (0, 6, 8, 9)), 1.0, -0.6),
        )
        treatment = (rng.random(n) < expit(confounder)).astype(int)
        y = 1.5 * confounder + treatment * tau + rng.standard_normal(n)
        return Digits(torch.from_numpy(images), treatment, y, tau)

    order = rng.permutation(len(source.target))
    return rows(order[:TRAINING_DIGITS], ROWS), rows(order[TRAINING_DIGITS:], FRESH_ROWS)


def cnn(seed: int) -> nn.Module:
    with torch.random.fork_rng():
        torch.manual_seed(seed)
        return nn.Sequential(
            *(nn.Conv2d(1, 16, 4), nn.ReLU()),
            *(nn.Conv2d(16, 32, 3, stride=2), nn.ReLU(), nn.AdaptiveMaxPool2d(1), nn.Flatten()),
            *(nn.Linear(32, 32), nn.ReLU(), nn.Linear(32, 1)),
        )


class Scans(Dataset):
    """Stands for files on disk: each scan is made when it is asked for."""

    def __init__(self, n: int) -> None:
        self.brightness = np.random.default_rng(0).standard_normal(n).astype(np.float32)

    def __len__(self) -> int:
        return len(self.brightness)

    def __getitem__(self, row: int) -> torch.Tensor:
        return torch.full(SCAN_SHAPE, self.brightness[row])


def peak_megabytes(n: int, seed: int) -> float:
    """The largest resident size of a process that fits and predicts ``n`` scans, with short runs."""
    from odrl_torch.nuisance import NuisanceNet

    scans, rng, short = Scans(n), np.random.default_rng(seed), {"max_steps": 2}
    net = nn.Sequential(nn.Conv2d(3, 4, 4, stride=16), nn.AdaptiveAvgPool2d(1), nn.Flatten(), nn.Linear(4, 1))
    treatment = rng.integers(2, size=n)
    policy = ODRL(NetRule(net=net, trainer=short), NuisanceNet(net, trainer=short), random_state=seed)
    policy.fit(scans, treatment * scans.brightness, treatment=treatment, propensity=0.5).predict(scans)
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024  # Linux counts in kilobytes


def replicate(case: str, seed: int) -> dict[str, float]:
    study, fresh = draw(case, seed)
    regrets = {"treat no one": fresh.regret(np.zeros(FRESH_ROWS, bool))}
    deep = ODRL(NetRule(net=cnn(seed)), nuisance=cnn(seed), random_state=seed)
    deep.fit(study.images, study.y, treatment=study.treatment)
    regrets["CNN"] = fresh.regret(deep.predict(fresh.images) == 1)
    flat = ODRL(random_state=seed).fit(study.images.flatten(1), study.y, treatment=study.treatment)
    regrets["default net, flat pixels"] = fresh.regret(flat.predict(fresh.images.flatten(1)) == 1)
    return regrets


def memory() -> None:
    for n in (SCAN_ROWS, 10 * SCAN_ROWS):
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            peak = pool.apply(peak_megabytes, (n, runner.FIRST_SEED))
        print(f"{n:,} scans, {4 * n * np.prod(SCAN_SHAPE) / 2**20:,.0f} MB in all: a peak of {peak:,.0f} MB")


if __name__ == "__main__":
    import sys

    if sys.argv[1:] == ["memory"]:
        memory()
    else:
        runner.main("deep", replicate, list(CANVAS), 3)
