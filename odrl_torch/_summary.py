"""The facts of a fit, and a short account of them for someone who will act on the rule."""

import textwrap
from typing import Any

import numpy as np

from odrl_torch.data.coding import Coding
from odrl_torch.data.study import Study
from odrl_torch.nuisance import Nuisances


def summarise(study: Study, nuisances: Nuisances, recommended: np.ndarray) -> dict[str, Any]:
    """JSON values that describe the training rows as a whole. Lists follow the arms, control first."""
    shares = np.bincount(recommended, study.weight, study.n_arms)
    return {
        "n_rows": len(study),
        "arm_sizes": np.bincount(study.arm, minlength=study.n_arms).tolist(),
        "recommended_shares": (shares / shares.sum()).tolist(),
        "outcome_mean": float(np.average(study.outcome, weights=study.weight)),
        "known_propensity": study.propensity is not None,
        "weighted": study.weight is not None,
        "n_clusters": None if study.groups is None else len(np.unique(study.groups)),
        "mean_cost": None if study.cost is None else np.average(study.cost, 0, study.weight).tolist(),
        "nuisance_losses": nuisances.losses,
        "nuisance_blend": nuisances.blend,
        "overlap": nuisances.overlap,
    }


def account(summary: dict[str, Any], coding: Coding, rule_text: str) -> str:
    """The summary in plain words, around the rule's own description."""
    labels = [str(label) for label in coding.labels]
    received = ", ".join(
        f"{size:,} {label}" for size, label in zip(summary["arm_sizes"], labels, strict=True)
    )
    advised = ", ".join(
        f"{label} for {share:.1%}" for share, label in zip(summary["recommended_shares"], labels, strict=True)
    )
    clusters = f" in {summary['n_clusters']:,} clusters" if summary["n_clusters"] else ""
    weighted = ", with sample weights" if summary["weighted"] else ""
    sections = {
        "Data": f"{summary['n_rows']:,} rows{clusters}{weighted}. {coding.treatment_name}: {received}.",
        "Aim": _aim(summary, coding),
        "Recommends": f"{advised} of these rows.",
        "Rule": rule_text,
        "Overlap": _overlap(summary, labels),
        "First stage": _first_stage(summary),
        "Caution": "This does not show that the rule helps: evaluate it on rows that it has not seen. It assumes "
        "that the covariates hold everything that affects both treatment and outcome.",
    }
    return "\n".join(
        _section(title, text, wrap=title != "Rule" or "\n " not in text) for title, text in sections.items()
    )


def _section(title: str, text: str, wrap: bool) -> str:
    lines = [part for line in text.splitlines() for part in (textwrap.wrap(line, 86) if wrap else [line])]
    return "\n".join(f"{title if index == 0 else '':<13}{line}" for index, line in enumerate(lines))


def _aim(summary: dict[str, Any], coding: Coding) -> str:
    costs = " net of costs" if summary["mean_cost"] is not None else ""
    if coding.good_outcome is not None:
        return f"Raise the chance that {coding.outcome_name} is {coding.good_outcome}{costs} (now {summary['outcome_mean']:.1%})."
    direction = "Higher" if coding.higher_is_better else "Lower"
    return (
        f"{direction} {coding.outcome_name}{costs} is better (its mean is now {summary['outcome_mean']:.6g})."
    )


def _overlap(summary: dict[str, Any], labels: list[str]) -> str:
    overlap = summary["overlap"]
    low, high = overlap["smallest_propensity"], overlap["largest_propensity"]
    span = f"is {low:.1%}" if low == high else f"runs from {low:.1%} to {high:.1%}"
    return (
        f"The {'given' if summary['known_propensity'] else 'estimated'} chance of "
        f"{labels[1] if len(labels) == 2 else 'an arm'} {span}; {overlap['share_limited']:.1%} of rows have "
        f"less than a {overlap['threshold']:.1%} chance of some arm."
    )


def _first_stage(summary: dict[str, Any]) -> str:
    losses = summary["nuisance_losses"]
    parts = [
        f"{name.replace('_', ' ')} {value:.4g} ({losses[name + '_baseline']:.4g} without covariates)"
        for name, value in losses.items()
        if not name.endswith("_baseline")
    ]
    return f"Out of fold: {'; '.join(parts)}."
