"""What a policy with a budget would gain under other budgets."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from odrl_torch.evaluation.policy import Decisions, Policy, by_fold
from odrl_torch.inference.explain import ESTIMATE_COLUMNS, estimate_cells
from odrl_torch.problems.rows import ScoredRows

BUDGETS = (0.05, *(k / 10 for k in range(1, 11)))


def budget_table(
    rows: ScoredRows, fits: Sequence[Policy], folds: np.ndarray | None, optimistic: bool
) -> pd.DataFrame:
    """The value, and the gain over the control, when each budget is spent on these rows by priority.

    Nothing is refitted and no outcome is read. ``fits`` is one policy, or the one without each fold.
    """
    study, sampling = rows.study, rows.sampling
    priorities = [fit._priorities(study.covariates) for fit in fits]
    records = []
    for budget in sorted({*BUDGETS, float(fits[0].budget)}):
        arms = np.stack(
            [fit._allocate(p, budget, study.weight) for fit, p in zip(fits, priorities, strict=True)]
        )
        rule = Decisions(arms if folds is None else by_fold(arms, folds))
        values = rule.pick(rows.values)
        gain = sampling.mean(rows.sign * (values - rows.values[:, 0]), optimistic=optimistic)
        records.append(
            (budget, sampling.weight @ (rule.own > 0), sampling.weight @ values[0], *estimate_cells(gain))
        )
    return pd.DataFrame(records, columns=["budget", "share_treated", "value", "gain", *ESTIMATE_COLUMNS])
