"""Reasons for caution about an evaluation, in plain words."""

from collections.abc import Iterator

import numpy as np

from odrl_torch.data.study import Study
from odrl_torch.inference.findings import Findings
from odrl_torch.policy.fitted import FittedPolicy
from odrl_torch.problems.nuisances import LIMITED_SHARE
from odrl_torch.report import follow_up
from odrl_torch.report.wording import rule_names, unused_columns
from odrl_torch.report.words import arm_name, percent

FEW_CLUSTERS, FEW_CLUSTERS_IN_AN_ARM, FEW_ROWS, FEW_EVENTS = 20, 10, 30, 10


def notes(report: Findings) -> list[str]:
    """Reasons for caution."""
    basis, study, names = report.basis, report.basis.study, rule_names(report)
    found = [study.repeats.message] if study.repeats else []
    found += [] if basis.policy is None or basis.refits else left_out(basis.policy, study)
    found += [unused_columns(basis.unused)] if basis.unused else []
    found += [*_overlap(report), *_sizes(report), *follow_up.notes(basis.rows)]
    for name in basis.constants:
        if basis.too_close(name) and (count := basis.differences(name)):
            found.append(
                f'The rule departs from "{names[name]}" in only {count} row{"s" * (count > 1)}, too few to '
                "compare the two."
            )
    return found + [
        f'"{name}" was trained on these rows, so its value is optimistic and the gain over it is understated.'
        for name, other in basis.others.items()
        if other.optimistic
    ]


def _overlap(report: Findings) -> Iterator[str]:
    rows = report.basis.rows
    if rows.limited_share > LIMITED_SHARE:
        yield (
            f"Limited overlap: in {percent(rows.limited_share)} of rows some arm has a propensity below "
            f"{rows.rare:.2g}, and in {percent(report.overlap['share_rare_but_recommended'].sum())} the rule "
            "recommends such an arm. Values there lean on the outcome model, and their intervals are widened "
            "for that. The overlap-weighted gains lean on it less."
        )
    if rows.n_clipped:
        yield rows.clipping


def _sizes(report: Findings) -> Iterator[str]:
    study, sampling = report.basis.study, report.basis.rows.sampling
    if study.groups is not None and sampling.df + 1 < FEW_CLUSTERS:
        yield f"There are effectively only {sampling.df + 1:.0f} clusters, so the intervals are rough."
    enough_clusters = min(FEW_CLUSTERS_IN_AN_ARM, sampling.units)
    for k, rows in enumerate(report.overlap["effective_rows"]):
        arm = arm_name(study.coding, study.coding.labels[k])
        if rows < FEW_ROWS:
            yield f"Arm {arm} has effectively only {rows:.0f} rows, so the intervals are rough."
        elif study.groups is not None and (count := sampling.take(study.arm == k).units) < enough_clusters:
            yield f"Arm {arm} has only {count} clusters, so the intervals that rest on it are wide and rough."
    outcome = study.outcome[sampling.weight > 0]
    if (count := min(int(np.sum(outcome != end)) for end in (outcome.min(), outcome.max()))) < FEW_EVENTS:
        yield f"The outcome is the same in all but {count} rows, so the intervals are rough."


def left_out(policy: FittedPolicy, study: Study) -> list[str]:
    """A sentence for each input that the fit had and the evaluation lacks, where that changes the answer."""
    inputs = {
        "mean_cost": (study.cost, "cost", "the values are not net of costs (cost=0 confirms that)"),
        "n_clusters": (study.groups, "groups", "the intervals take the rows to be independent"),
        "weighted": (study.weight, "sample_weight", "all rows count alike"),
    }
    return [
        f"The rule was fitted with {name} but is evaluated without, so {consequence}."
        for key, (given, name, consequence) in inputs.items()
        if np.any(policy.summary.get(key)) and given is None
    ]
