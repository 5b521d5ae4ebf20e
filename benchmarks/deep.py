"""Images through both stages: how often a small CNN decides wrongly on sklearn's handwritten digits."""

from dataclasses import dataclass

import numpy as np
import torch
from scipy.special import expit
from sklearn.datasets import load_digits
from torch import nn

from benchmarks.runner import Benchmark, Measures
from odrl_torch import ODRL
from odrl_torch.rules import NetRule

ROWS = 1300  # the other 497 digits are the fresh rows


@dataclass(frozen=True)
class Digits:
    """Even digits are treated more and do better anyway. Treatment helps only those with a loop."""

    images: torch.Tensor
    treatment: np.ndarray
    y: np.ndarray
    tau: np.ndarray

    def regret(self, treated: np.ndarray) -> float:
        return float(np.mean(np.abs(self.tau) * (treated != (self.tau > 0))))


def draw(seed: int) -> tuple[Digits, Digits]:
    """Rows to fit, and fresh rows."""
    rng, source = np.random.default_rng(seed), load_digits()

    def rows(chosen: np.ndarray) -> Digits:
        label = source.target[chosen]
        confounder = np.where(label % 2 == 0, 1.0, -1.0)
        tau = np.where(np.isin(label, (0, 6, 8, 9)), 1.0, -0.6)
        treatment = rng.binomial(1, expit(confounder))
        y = 1.5 * confounder + treatment * tau + rng.standard_normal(len(chosen))
        return Digits(torch.tensor(source.images[chosen, None] / 16).float(), treatment, y, tau)

    order = rng.permutation(len(source.target))
    return rows(order[:ROWS]), rows(order[ROWS:])


def cnn(seed: int) -> nn.Module:
    with torch.random.fork_rng():
        torch.manual_seed(seed)
        return nn.Sequential(
            *(nn.Conv2d(1, 16, 4), nn.ReLU()),
            *(nn.Conv2d(16, 32, 3, stride=2), nn.ReLU(), nn.AdaptiveMaxPool2d(1), nn.Flatten()),
            *(nn.Linear(32, 32), nn.ReLU(), nn.Linear(32, 1)),
        )


def replicate(_: str, seed: int) -> Measures:
    study, fresh = draw(seed)
    deep = ODRL(NetRule(net=cnn(seed)), nuisance=cnn(seed), random_state=seed)
    flat = ODRL(random_state=seed).fit(study.images.flatten(1), study.y, treatment=study.treatment)
    decisions = {
        "CNN": deep.fit(study.images, study.y, treatment=study.treatment).predict(fresh.images) == 1,
        "flat pixels": flat.predict(fresh.images.flatten(1)) == 1,
    }
    wrong = {f"{name}: wrong": np.mean(treated != (fresh.tau > 0)) for name, treated in decisions.items()}
    return wrong | {f"{name}: regret": fresh.regret(treated) for name, treated in decisions.items()}


DIGITS = Benchmark("digits", replicate, ["digits"], 5)
