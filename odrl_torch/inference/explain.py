"""What a rule does: the covariates it leans on, a tree that mimics it, and the gain in each leaf."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np
import pandas as pd

from odrl_torch.data.features import require_table
from odrl_torch.data.schema import Schema
from odrl_torch.inference.decisions import Basis
from odrl_torch.memory import spill
from odrl_torch.policy.scorer import Scorer, chosen_arms
from odrl_torch.problems.rows import ScoredRows
from odrl_torch.rules.registry import rule_holding
from odrl_torch.rules.tree import TreeRule
from odrl_torch.stats.estimate import Estimate

IMPORTANCE_ROWS, SUMMARY_ROWS = 10_000, 3000  # larger studies are sampled
WIDE = 100  # columns and levels, beyond which the summary tree is grown greedily
_LEAVES_THAT_FIT = 50  # so that each leaf of a summary holds 2% of the rows
ESTIMATE_COLUMNS = ["std_error", "low", "high", "optimistic"]


@dataclass(frozen=True, eq=False)
class TreeView:
    """A rule shown as a tree.

    Attributes:
        rule: The tree.
        is_summary: False where the tree is the rule itself, True where it only mimics it.
        fidelity: The share of the evaluated rows on which the tree and the rule agree.
    """

    rule: TreeRule
    is_summary: bool
    fidelity: float


def estimate_cells(estimate: Estimate) -> tuple[Any, ...]:
    """An estimate's value, followed by the cells named in ``ESTIMATE_COLUMNS``."""
    return estimate.value, estimate.std_error, *estimate.ci, estimate.optimistic


def agreement_table(decisions: dict[str, np.ndarray], weight: np.ndarray) -> pd.DataFrame:
    """For each pair of rules, the share of rows to which they give the same arm."""
    shares = [[weight @ (one == other) for other in decisions.values()] for one in decisions.values()]
    return pd.DataFrame(shares, index=list(decisions), columns=list(decisions))


def importance_table(basis: Basis) -> pd.DataFrame:
    """Shuffle each covariate in turn, and measure the decisions that change and the value that is lost."""
    rows, decide, rng = basis.rows, basis.decide, np.random.default_rng(basis.seed)
    chosen = sample_rows(rows, rng, IMPORTANCE_ROWS)
    sampling, values = rows.sampling.take(chosen), rows.benefits[chosen]
    # Taking rows makes a copy, so it may be written to.
    covariates = require_table(rows.study.tailored, "Importance").take(chosen)
    index, original = np.arange(len(chosen)), decide(covariates, chosen)
    equal = np.ptp(sampling.weight) == 0
    donors = rng.permutation(index) if equal else rng.choice(index, len(index), p=sampling.weight)
    records = []
    for name, j in input_positions(covariates.schema).items():
        column = covariates.values[:, j].copy()
        covariates.values[:, j] = column[donors]
        shuffled = decide(covariates, chosen)
        covariates.values[:, j] = column
        lost = sampling.mean(values[index, original] - values[index, shuffled], basis.rule.optimistic)
        if basis.intervals.withheld:
            lost = replace(lost, std_error=np.inf)
        records.append((name, sampling.weight @ (shuffled != original), *estimate_cells(lost)))
    table = pd.DataFrame(records, columns=["covariate", "decisions_changed", "value_lost", *ESTIMATE_COLUMNS])
    return table.sort_values("decisions_changed", ascending=False, kind="stable", ignore_index=True)


def tree_view(rows: ScoredRows, own: Scorer | None, decisions: np.ndarray, seed: int) -> TreeView:
    """The rule's ``own`` tree if that gives its decisions, or else the tree of depth 2 that agrees most."""
    table = require_table(rows.study.tailored, "A tree")
    weight, n_arms = rows.sampling.weight, rows.study.n_arms
    if own is not None and np.array_equal(chosen_arms(own.scores(table)), decisions):
        return TreeView(cast(TreeRule, rule_holding(own)), is_summary=False, fidelity=1.0)
    chosen = sample_rows(rows, np.random.default_rng(seed), SUMMARY_ROWS)
    votes = 2.0 * decisions[chosen] - 1 if n_arms == 2 else np.eye(n_arms)[decisions[chosen]]
    smallest_leaf = max(1, len(chosen) // _LEAVES_THAT_FIT)
    tree = TreeRule(2, smallest_leaf, lookahead=1 if table.schema.width > WIDE else None)
    tree.fit(table.take(chosen), votes, sample_weight=weight[chosen])
    return TreeView(tree, True, float(weight @ (chosen_arms(tree.decision_function(table)) == decisions)))


def leaf_table(basis: Basis, tree: TreeRule, optimistic: bool) -> pd.DataFrame:
    """In each leaf, the gain of each arm over the control. It is NaN where either has under 2 units."""
    rows, study = basis.rows, basis.study
    labels, ids = study.coding.labels, spill(tree.apply(study.tailored))
    records = []
    for leaf in tree.to_dict()["leaves"]:
        inside = ids == leaf["leaf"]
        facts = leaf["leaf"], _joined(leaf["conditions"]), int(inside.sum()), labels[leaf["arm"]]
        for k in range(1, study.n_arms):
            gain = Estimate(np.nan, np.nan, 1.0, optimistic)
            if rows.compares(inside, k):
                effects = spill(rows.benefits[:, k] - rows.benefits[:, 0])
                gain = basis.intervals.mean(effects, basis.effect_contrast(k), optimistic, inside)
            records.append((*facts, labels[k], *estimate_cells(gain)))
    columns = ["leaf", "conditions", "rows", "recommended", "arm", "gain", *ESTIMATE_COLUMNS]
    return pd.DataFrame(records, columns=columns)


def input_positions(schema: Schema) -> dict[str, list[int]]:
    """The covariates behind each of the caller's columns. A text has many."""
    if len(names := schema.inputs()) == len(schema.columns):
        return {name: [j] for j, name in enumerate(names)}
    return {name: list(schema.locate("X", [name])) for name in names}


def sample_rows(rows: ScoredRows, rng: np.random.Generator, most: int) -> np.ndarray:
    """The indexes of at most ``most`` rows that carry weight."""
    counted = np.flatnonzero(rows.sampling.weight)
    return counted if len(counted) <= most else np.sort(rng.choice(counted, most, replace=False))


def _joined(conditions: Sequence[str]) -> str:
    parts = [f"({text})" if " or " in text and len(conditions) > 1 else text for text in conditions]
    return " and ".join(parts) or "everyone"
