"""The paper's seven rules on the right heart catheterization study, with held-out values.

    python -m benchmarks.rhc [rhc.csv]

Without a path it reads rhc.csv in the folder ODRL_DATA_DIR if that is set, and otherwise downloads it.

Data obtained from http://hbiostat.org/data courtesy of the Vanderbilt University Department of Biostatistics
(Connors et al. 1996, JAMA 276:889).
"""

import argparse
import os
from pathlib import Path

from benchmarks.application import ODRL_LEARNERS, evaluate_all, print_report
from benchmarks.runner import FIRST_SEED
from odrl_torch.data.study import make_study
from odrl_torch.datasets import load_rhc

NAMES = ODRL_LEARNERS | {"CAIPWL": "CAIPWL", "Q-learning": "Q-learning"}
PUBLISHED_VALUES = dict(zip(NAMES, (68.52, 68.21, 68.81, 68.96, 67.78, 67.63, 68.84), strict=True))


def main() -> None:
    folder = os.environ.get("ODRL_DATA_DIR")
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("path", nargs="?", type=Path, default=Path(folder, "rhc.csv") if folder else None)
    parser.add_argument("--nuisance", choices=["super_learner", "net", "linear"], default="super_learner")
    parser.add_argument("--seed", type=int, default=FIRST_SEED)
    args = parser.parse_args()
    X, y, treatment = load_rhc(args.path)
    study = make_study(X, y, treatment=treatment, control="No RHC")
    fits, nuisances, held_out, trained = evaluate_all(study, NAMES, args.nuisance, args.seed)
    print_report(study, fits, held_out, trained)
    print("The paper's values:", ", ".join(f"{name} {value}" for name, value in PUBLISHED_VALUES.items()))
    facts = nuisances.losses | nuisances.overlap
    print("First stage:", ", ".join(f"{name} {value:.4f}" for name, value in facts.items()))


if __name__ == "__main__":
    main()
