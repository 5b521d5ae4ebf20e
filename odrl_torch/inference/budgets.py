"""What a policy with a budget would gain under other budgets."""

import numpy as np
import pandas as pd

from odrl_torch.inference.decisions import Basis, Decisions, by_fold
from odrl_torch.inference.explain import ESTIMATE_COLUMNS, estimate_cells

BUDGETS = (0.05, *(k / 10 for k in range(1, 11)))


def budget_table(basis: Basis) -> pd.DataFrame:
    """The value, and the gain over the control, when each budget is spent on these rows by priority.

    Nothing is refitted and no outcome is read.
    """
    rows, study, sampling = basis.rows, basis.study, basis.rows.sampling
    priorities = [(fit, fit.priorities(study.tailored)) for fit in basis.fits]
    records = []
    for budget in sorted({*BUDGETS, basis.budget or 1.0}):
        arms = np.stack([fit.allocate(ranks, budget, study.weight) for fit, ranks in priorities])
        rule = Decisions(arms if basis.folds is None else by_fold(arms, basis.folds))
        benefits = rule.pick(rows.benefits)
        contrast = rule.contrast(study.n_arms) - (np.arange(study.n_arms) == 0)
        gain = basis.intervals.mean(benefits - rows.benefits[:, 0], contrast, basis.rule.optimistic)
        value = sampling.weight @ rows.as_outcome(benefits[0])
        records.append((budget, sampling.weight @ (rule.own > 0), value, *estimate_cells(gain)))
    return pd.DataFrame(records, columns=["budget", "share_treated", "value", "gain", *ESTIMATE_COLUMNS])
