"""The set-up of the paper's climate field experiment, on SIMULATED data.

    python -m benchmarks.field_experiment

The real data are not available to this project. These rows copy its size, its kinds of covariate, its known
propensity of 0.5, its outcome that is a share, and its reported contrasts. They are no evidence about it.
"""

import argparse

import numpy as np
import pandas as pd

from benchmarks.application import ODRL_LEARNERS, evaluate_all, print_report
from benchmarks.methods import treats
from benchmarks.runner import FIRST_SEED
from odrl_torch.data.schema import as_covariates
from odrl_torch.data.study import make_study
from odrl_torch.datasets import Simulation

GOVERNMENTS = 2284
COUNTRIES = {"United States": 0.25, **{f"Europe {k}": 0.125 for k in range(1, 7)}}


def simulate_governments(n: int, seed: int) -> Simulation:
    """A scientist as sender adds 1.45 points to the click rate in Europe, and costs 3.02 in the US."""
    rng = np.random.default_rng(seed)
    size = rng.standard_normal(n)
    invited = 1 + rng.poisson(np.exp(1 + 0.6 * size))
    left = rng.binomial(invited, 0.4)
    X = pd.DataFrame(
        {
            "country": rng.choice(list(COUNTRIES), n, p=list(COUNTRIES.values())),
            "log_population": 10 + 1.3 * size,
            "invited": invited,
            "share_women": rng.binomial(invited, 0.3) / invited,
            "share_left": left / invited,
            "share_right": rng.binomial(invited - left, 0.6) / invited,
        }
    )
    m = 0.035 + 0.03 * left / invited
    tau = np.where(X["country"] == "United States", -0.0302, 0.0145)
    sender = rng.choice([-1, 1], n)
    return Simulation(
        X, rng.binomial(invited, m + sender * tau / 2) / invited, sender, np.full(n, 0.5), m, tau
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--seed", type=int, default=FIRST_SEED)
    seed = parser.parse_args().seed
    data, new = simulate_governments(GOVERNMENTS, seed), simulate_governments(50_000, seed + 1_000_000)
    sender = np.where(data.treatment > 0, "scientist", "peer")
    study = make_study(data.X, data.y, treatment=sender, control="peer", propensity=0.5)
    fits, _, held_out, trained = evaluate_all(study, ODRL_LEARNERS, "super_learner", seed)
    print("SIMULATED DATA, not the field experiment's.\n")
    print_report(study, fits, held_out, trained)

    covariates = as_covariates(new.X, study.covariates.schema)
    rules = {name: np.where(treats(fitted, covariates), 1, -1) for name, fitted in fits.items()}
    rules |= {"always scientist": np.ones(len(new.y)), "best (by region)": np.sign(new.tau)}
    print("True values:", ", ".join(f"{name} {100 * new.value(rule):.2f}" for name, rule in rules.items()))


if __name__ == "__main__":
    main()
