"""What a rule does: the covariates it leans on, a tree that mimics it, and the gain in each leaf."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, cast

import numpy as np
import pandas as pd

from odrl_torch.data.features import Features, require_table
from odrl_torch.data.schema import Covariates, Schema
from odrl_torch.errors import ODRLWarning, silenced
from odrl_torch.inference.basis import ArmBasis, once
from odrl_torch.memory import spill
from odrl_torch.policy.scorer import chosen_arms
from odrl_torch.rules.registry import fitted_rule
from odrl_torch.rules.tree import TreeRule
from odrl_torch.stats.estimate import ESTIMATE_COLUMNS, UNKNOWN, estimate_cells
from odrl_torch.stats.folds import out_of_fold

IMPORTANCE_ROWS, SUMMARY_ROWS = 10_000, 3000  # larger studies are sampled
WIDE = 100  # columns and levels, beyond which the summary tree is grown greedily
_LEAVES_THAT_FIT = 50  # so that each leaf of a summary holds 2% of the rows
_FEWEST_DIGITS = 2  # or a gap in the data could move a threshold far from the rule's own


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


class Outline(NamedTuple):
    """A rule's ``view`` as a tree, its ``plain_tree``, each row's leaf, and the leaves' shares."""

    view: TreeView
    plain: dict[str, Any]
    leaf: np.ndarray
    shares: np.ndarray


def agreement_table(decisions: dict[str, np.ndarray], weight: np.ndarray) -> pd.DataFrame:
    """For each pair of rules, the share of rows to which they give the same arm."""
    shares = [[weight @ (one == other) for other in decisions.values()] for one in decisions.values()]
    return pd.DataFrame(shares, index=list(decisions), columns=list(decisions))


def importance_table(basis: ArmBasis) -> pd.DataFrame:
    """Shuffle each covariate in turn, and measure the decisions that change and the value that is lost."""
    rows, rng = basis.rows, np.random.default_rng(basis.seed)
    chosen = basis.sample(IMPORTANCE_ROWS, rng)
    folds = np.zeros(len(chosen), int) if basis.folds is None else basis.folds[chosen]

    def decide(inputs: Features) -> np.ndarray:
        return out_of_fold(folds, lambda fold, inside: basis.fits[fold].arms(inputs.take(inside))).astype(int)

    sampling, values = rows.sampling.take(chosen), rows.benefits[chosen]
    # Taking rows makes a copy, so it may be written to.
    covariates = require_table(rows.study.tailored, "Importance").take(chosen)
    index, original = np.arange(len(chosen)), decide(covariates)
    equal = np.ptp(sampling.weight) == 0
    donors = rng.permutation(index) if equal else rng.choice(index, len(index), p=sampling.weight)
    records = []
    for name, j in input_positions(covariates.schema).items():
        column = covariates.values[:, j].copy()
        covariates.values[:, j] = column[donors]
        shuffled = decide(covariates)
        covariates.values[:, j] = column
        lost = sampling.mean(values[index, original] - values[index, shuffled], basis.rule.optimistic)
        if basis.intervals.withheld:
            lost = replace(lost, std_error=np.inf)
        records.append((name, sampling.weight @ (shuffled != original), *estimate_cells(lost)))
    table = pd.DataFrame(records, columns=["covariate", "decisions_changed", "value_lost", *ESTIMATE_COLUMNS])
    return table.sort_values("decisions_changed", ascending=False, kind="stable", ignore_index=True)


@once
def outline(basis: ArmBasis) -> Outline:
    """The rule's own tree if that gives its decisions, or else the tree of depth 2 that agrees most."""
    table, decisions = require_table(basis.study.tailored, "A tree"), basis.shown
    own = None if basis.policy is None else basis.policy.scorer.tree
    if own is not None and np.array_equal(chosen_arms(own.scores(table)), decisions):
        view = TreeView(cast(TreeRule, fitted_rule(own)), is_summary=False, fidelity=1.0)
    else:
        view = summary_tree(basis, table, decisions, basis.study.n_arms)
    plain, leaf = plain_tree(view.rule, table), spill(view.rule.apply(table))
    return Outline(view, plain, leaf, np.bincount(leaf, basis.sampling.weight, len(plain["leaves"])))


def summary_tree(
    basis: ArmBasis, table: Covariates, classes: np.ndarray, n_classes: int, depth: int = 2
) -> TreeView:
    """The tree that gives most rows their class."""
    chosen, weight = basis.sample(SUMMARY_ROWS, np.random.default_rng(basis.seed)), basis.sampling.weight
    votes = 2.0 * classes[chosen] - 1 if n_classes == 2 else np.eye(n_classes)[classes[chosen]]
    smallest_leaf = max(1, len(chosen) // _LEAVES_THAT_FIT)
    tree = TreeRule(depth, smallest_leaf, lookahead=1 if table.schema.width > WIDE else None)
    with silenced(ODRLWarning):  # its advice is for those who fit a tree themselves
        tree.fit(table.take(chosen), votes, sample_weight=weight[chosen])
    return TreeView(tree, True, float(weight @ (chosen_arms(tree.decision_function(table)) == classes)))


def plain_tree(tree: TreeRule, table: Covariates) -> dict[str, Any]:
    """``tree.to_dict()``, with each threshold rounded as far as it can be while no row changes its leaf."""
    found, ids = tree.to_dict(), tree.apply(table)

    def visit(node: dict[str, Any], rows: np.ndarray, path: dict[object, str]) -> None:
        if "leaf" in node:
            found["leaves"][node["leaf"]]["conditions"] = list(path.values())
            return
        left = ids[rows] <= _last_leaf(node["left"])
        if node["kind"] == "threshold":
            _round_split(node, table.values[rows, table.schema.names.index(node["column"])].astype(float))
        elif node["kind"] == "level":
            node["right_condition"] = node["right_condition"].replace(" != ", " is not ", 1)
        for side, part in (("left", rows[left]), ("right", rows[~left])):
            # A later threshold on the same side of the same column makes the earlier one needless.
            key = (node["column"], side) if node["kind"] == "threshold" else id(node)
            visit(node[side], part, path | {key: node[f"{side}_condition"]})

    visit(found["tree"], np.arange(len(table)), {})
    return found


def _last_leaf(node: dict[str, Any]) -> int:
    return node["leaf"] if "leaf" in node else _last_leaf(node["right"])


def _round_split(node: dict[str, Any], values: np.ndarray) -> None:
    threshold = node["threshold"]
    below, above = values[values <= threshold], values[values > threshold]
    if not len(below) or not len(above):
        return
    candidates = [float(f"{threshold:.{digits}g}") for digits in range(_FEWEST_DIGITS, 18)]
    if (below == np.floor(below)).all() and (above == np.floor(above)).all():
        candidates.insert(0, float(np.floor(threshold)))
    highest, lowest = below.max(), above.min()
    chosen = next(number for number in candidates if highest <= number < lowest)
    old, new = (repr(number).removesuffix(".0") for number in (threshold, chosen))
    sign = "=" if below.min() == chosen else "<="
    node["left_condition"] = node["left_condition"].replace(f" <= {old}", f" {sign} {new}")
    node["right_condition"] = node["right_condition"].replace(f" > {old}", f" > {new}")


def leaf_table(basis: ArmBasis) -> pd.DataFrame:
    """In each leaf, the gain of each arm over the control. It is NaN where either has under 2 units."""
    tree, labels, records = outline(basis), basis.coding.labels, []
    # After cross-evaluation the tree reflects every row's outcome, so no row is held out from it.
    optimistic = basis.rule.optimistic or bool(basis.refits)
    gains = {k: basis.arm_gain(k).spilled() for k in range(1, len(labels))}
    for leaf in tree.view.rule.to_dict()["leaves"]:
        rows = np.flatnonzero(tree.leaf == leaf["leaf"])
        facts = leaf["leaf"], joined(leaf["conditions"]), len(rows), labels[leaf["arm"]]
        compared = basis.compared_arms(rows)
        for k, scores in gains.items():
            gain = basis.gain(scores, rows) if k in compared else UNKNOWN
            records.append((*facts, labels[k], *estimate_cells(replace(gain, optimistic=optimistic))))
    columns = ["leaf", "conditions", "rows", "recommended", "arm", "gain", *ESTIMATE_COLUMNS]
    return pd.DataFrame(records, columns=columns)


def input_positions(schema: Schema) -> dict[str, list[int]]:
    """The covariates behind each of the caller's columns. A text has many."""
    if len(names := schema.inputs()) == len(schema.columns):
        return {name: [j] for j, name in enumerate(names)}
    return {name: list(schema.locate("X", [name])) for name in names}


def joined(conditions: Sequence[str]) -> str:
    """A leaf's conditions as one phrase."""
    parts = [f"({text})" if " or " in text and len(conditions) > 1 else text for text in conditions]
    return " and ".join(parts) or "everyone"
