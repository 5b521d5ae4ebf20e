"""Whether a policy's estimated effects hold on rows that it has not seen."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from odrl_torch.inference.decisions import Basis, by_fold
from odrl_torch.inference.explain import ESTIMATE_COLUMNS, estimate_cells
from odrl_torch.inference.rate import percentiles
from odrl_torch.memory import spill
from odrl_torch.problems.scores import net_benefit

MOST_GROUPS, ROWS_IN_A_GROUP = 5, 50


@dataclass(frozen=True, eq=False)
class EffectCheck:
    """Estimated effects beside what happened. Effects are on y's own scale and sign, before any costs.

    Attributes:
        groups: For each arm but the control, the rows in up to five groups from the lowest estimated effect
            to the highest, each with the mean ``predicted`` effect and the doubly robust ``observed`` one.
        disagreement: The share of rows in which the effects, net of costs, favour another arm than the rule
            gives. With two arms, that is where their sign differs from the rule.
    """

    groups: pd.DataFrame
    disagreement: float


def check_effects(basis: Basis) -> EffectCheck:
    """Compare each row's effect, from the fit that scores that row, with its doubly robust score."""
    rows, study, weight = basis.rows, basis.study, basis.rows.sampling.weight
    effects = spill(np.stack([fit.effect(study.tailored).reshape(len(study), -1) for fit in basis.fits]))
    outcomes = rows.as_outcome(rows.benefits if study.cost is None else spill(rows.benefits + study.cost))
    count = int(np.clip(np.count_nonzero(weight) // ROWS_IN_A_GROUP, 1, MOST_GROUPS))
    own, records = spill(np.zeros((len(study), study.n_arms))), []
    for k in range(1, study.n_arms):
        predicted = effects[:, :, k - 1]
        groups = np.stack([(count * percentiles(each, weight)).astype(np.int8) for each in predicted])
        if basis.folds is not None:
            predicted, groups = by_fold(predicted, basis.folds), by_fold(groups, basis.folds)
        own[:, k], scores = predicted[0], spill(outcomes[:, k] - outcomes[:, 0])
        for group in np.unique(groups[0][weight > 0]):
            members = groups == group
            inside = members[0]
            if not rows.compares(inside, k):
                continue
            # As a mean over all rows, so that other refits' groups can show how stable this one is.
            share = weight @ inside
            mean = weight @ (inside * scores) / share
            contrast = spill(np.outer(inside / share, basis.effect_contrast(k)[0]))
            spread_out = spill(mean + members * (scores - mean) / share)
            observed = basis.intervals.mean(spread_out, contrast, basis.rule.optimistic)
            facts = study.coding.labels[k], int(inside.sum()), weight @ (inside * predicted[0]) / share
            records.append((*facts, *estimate_cells(observed)))
    benefits = net_benefit(own, study.coding, study.cost)
    differs = benefits.max(axis=1) > basis.rule.pick(benefits)[0]
    table = pd.DataFrame(records, columns=["arm", "rows", "predicted", "observed", *ESTIMATE_COLUMNS])
    return EffectCheck(table, float(weight @ differs))
