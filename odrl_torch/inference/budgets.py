"""What a policy with a budget would gain under other budgets."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from odrl_torch.data.study import Study
from odrl_torch.inference.basis import ArmBasis, Decisions, by_fold
from odrl_torch.memory import by_block
from odrl_torch.policy.allocation import allocations
from odrl_torch.policy.fitted import FittedPolicy
from odrl_torch.stats.estimate import ESTIMATE_COLUMNS, estimate_cells

BUDGETS = (0.05, *(k / 10 for k in range(1, 11)))


def budget_table(basis: ArmBasis) -> pd.DataFrame:
    """The value, and the gain over the control, when each budget is spent on these rows by priority.

    Nothing is refitted and no outcome is read.
    """
    study, sampling = basis.study, basis.sampling
    control = basis.scores(next(iter(basis.constants.values())))
    budgets, records = sorted({*BUDGETS, basis.budget or 1.0}), []
    by_fit = [_allocations(fit, study, budgets) for fit in basis.fits]
    for budget in budgets:
        arms = np.stack([next(own) for own in by_fit], dtype=np.int8)
        rule = Decisions(arms if basis.folds is None else by_fold(arms, basis.folds), basis.rule.optimistic)
        scores = basis.scores(rule)
        gain, value = basis.gain(scores - control), basis.value(scores).value
        records.append((budget, sampling.weight @ (rule.own > 0), value, *estimate_cells(gain)))
    return pd.DataFrame(records, columns=["budget", "share_treated", "value", "gain", *ESTIMATE_COLUMNS])


def _allocations(policy: FittedPolicy, study: Study, budgets: list[float]) -> Iterator[np.ndarray]:
    priorities = by_block((len(study), 3), lambda rows: policy.priorities(study.tailored.take(rows)))
    return allocations(priorities, budgets, study.weight, policy.summary["seed"])
