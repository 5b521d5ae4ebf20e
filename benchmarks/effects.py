"""What each part of the effect model adds on the random problems, and what denoising does for a tree.

Regret and error are those of the sign and the size of the blend without that part, on one first stage.
"""

from dataclasses import replace

import numpy as np
import pandas as pd
import torch

from benchmarks import runner
from benchmarks.random_problems import FAMILIES, draw_problem
from odrl_torch.datasets import Simulation
from odrl_torch.effects.blend import CANDIDATES, CrossValidation
from odrl_torch.fitting.policy import Recipe, first_stage
from odrl_torch.problems.reading import read_problem
from odrl_torch.rules import TreeRule

NEAR = 0.2  # a tree comes near the best rule if the best one has this share of a constant rule's regret
BINS = 64


def regret(test: Simulation, scores: np.ndarray) -> float:
    return test.regret(np.where(scores >= 0, 1, -1))


def replicate(family: str, seed: int) -> dict[str, float]:
    study, test = draw_problem(family, seed)
    problem = read_problem(study.X, study.y, treatment=study.treatment)
    first = first_stage(problem, Recipe(random_state=seed, accelerator="cpu"))
    table, refitted = problem.study.covariates, first.residuals()
    plain = replace(refitted, baseline=None)
    with torch.no_grad():
        whole, bare = (CrossValidation(one, seed, torch.device("cpu")) for one in (refitted, plain))
    fits = {"all": whole.blend([*CANDIDATES]), "baseline": bare.blend([*CANDIDATES])}
    fits |= {name: whole.blend([other for other in CANDIDATES if other != name]) for name in CANDIDATES}

    measures, new = {}, table.schema.read(test.X)
    for name, fit in fits.items():
        effect = fit.model.mean(new)[:, 0]
        measures[f"regret {name}"] = regret(test, effect)
        measures[f"rmse {name}"] = np.sqrt(np.mean((effect - test.tau) ** 2))
    best_tree = TreeRule(max_bins=BINS).fit(test.X, test.tau).decision_function(test.X)
    if regret(test, best_tree) < NEAR * regret(test, np.full(len(new), test.tau.mean())):
        first = replace(first, ready_effects=fits["all"])
        for name, denoise in (("tree denoised", True), ("tree raw", False)):
            measures[name] = regret(
                test, TreeRule().fit_sample(first.sample(denoise)).decision_function(test.X)
            )
    return measures


def summarise(frame: pd.DataFrame) -> None:
    """Each measure without a part over that with all, by family and as a geometric mean; then the trees."""
    means = frame.groupby("case", sort=False).mean()
    for measure in ("regret", "rmse"):
        ratios = means.filter(like=measure).div(means[f"{measure} all"], axis=0)
        ratios.loc["geometric mean"] = np.exp(np.log(ratios).mean())
        print(f"\n{ratios.to_string(float_format='{:.2f}'.format)}")
    denoised, raw = frame[["tree denoised", "tree raw"]].dropna().to_numpy().T
    ratio = denoised.mean() / raw.mean()
    error = pd.Series(denoised - ratio * raw).sem() / raw.mean()
    print(f"\nTrees on {len(raw)} problems, denoised over raw: {ratio:.2f} ({error:.2f})")


if __name__ == "__main__":
    summarise(runner.main("effects", replicate, FAMILIES, 12))
