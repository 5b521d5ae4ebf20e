"""How strong each measured covariate is as a confounder, to give the strength of a hidden one a scale.

Nothing is refitted. What a covariate alone contributes is taken to be the linear effect, on the outcome and
on the log odds of the arms, of the part of it that the other covariates do not predict.
"""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from scipy.special import softmax

from odrl_torch.data.design import Design
from odrl_torch.data.features import require_table
from odrl_torch.data.schema import Covariates
from odrl_torch.inference.explain import input_positions, sample_rows
from odrl_torch.inference.sensitivity import Sensitivity
from odrl_torch.problems.rows import ScoredRows

MOST_ROWS, MOST_COLUMNS = 20_000, 500
_RIDGE = 1e-6  # a category's indicators are collinear
_COLUMNS = ["gain", "covariate", "outcome_share", "treatment_share", "lowest", "highest", "low", "high"]


def can_benchmark(rows: ScoredRows) -> bool:
    """Whether the covariates are a table with few enough columns and levels for a linear fit."""
    table = rows.study.covariates.table
    return table is not None and table.schema.width <= min(MOST_COLUMNS, len(table) // 2)


def benchmark_table(
    rows: ScoredRows, gains: Mapping[str, tuple[Sensitivity, np.ndarray]], seed: int
) -> pd.DataFrame:
    """For each gain, given with its contrast, the bounds under a confounder as strong as each covariate."""
    chosen = sample_rows(rows, np.random.default_rng(seed), MOST_ROWS)
    table = require_table(rows.study.covariates, "A benchmark").take(chosen)
    weight, outcome = rows.sampling.take(chosen).weight, rows.study.outcome[chosen]
    x, spans = _blocks(table, weight)
    floor = max(rows.clip, 1e-6)
    log_odds = np.log(np.maximum(rows.propensity[chosen], floor))
    arms = np.eye(rows.study.n_arms)[rows.study.arm[chosen]]
    with_arms = np.column_stack([x, arms - weight @ arms])
    outcome_model = _LinearFit(with_arms, (outcome - weight @ outcome)[:, None], weight)
    treatment_model = _LinearFit(x, log_odds - weight @ log_odds, weight)
    noise = weight @ rows.residuals[chosen] ** 2
    inverse = weight[:, None] / softmax(log_odds, axis=1)
    squares = {name: contrast[chosen] ** 2 for name, (_, contrast) in gains.items()}

    records = []
    for covariate, span in spans.items():
        by_chance = (span.stop - span.start) * (weight @ weight)
        explained = weight @ outcome_model.own_part(span)[:, 0] ** 2 / (noise or 1) - by_chance
        own = treatment_model.own_part(span)
        # Without the covariate, the propensity is an average over the values that it might have had.
        blind = (softmax(log_odds, axis=1) + softmax(log_odds - 2 * own, axis=1)) / 2
        for name, (sensitivity, _) in gains.items():
            kept = np.sum(squares[name] * weight[:, None] / blind) / (np.sum(squares[name] * inverse) or 1)
            shares = float(np.clip(explained, 0, 1)), float(np.clip(1 - kept, 0, 0.99) if kept else 0)
            bounds = *sensitivity.bounds(*shares), *sensitivity.interval(*shares)
            records.append((name, covariate, *shares, *bounds))
    found = pd.DataFrame(records, columns=_COLUMNS)
    found = found.sort_values("lowest", kind="stable")
    return pd.concat([found[found["gain"] == name] for name in gains], ignore_index=True)


def _blocks(table: Covariates, weight: np.ndarray) -> tuple[np.ndarray, dict[str, slice]]:
    """The standardised design, and the span in it of each of the caller's columns."""
    blocks, spans, start = [], {}, 0
    for name, positions in input_positions(table.schema).items():
        part = table.select(positions)
        block = Design.fit(part).transform(part)
        block = block - weight @ block
        spread = np.sqrt(weight @ block**2)
        varies = np.ptp(block, axis=0) > 0
        blocks.append(block[:, varies] / spread[varies])
        spans[name] = slice(start, start + int(varies.sum()))
        start = spans[name].stop
    return np.column_stack(blocks), spans


class _LinearFit:
    """Weighted least squares on centred columns."""

    def __init__(self, x: np.ndarray, targets: np.ndarray, weight: np.ndarray) -> None:
        self.x = x
        self.precision = np.linalg.inv((x.T * weight) @ x + _RIDGE * np.eye(x.shape[1]))
        self.slopes = self.precision @ (x.T @ (weight[:, None] * targets))

    def own_part(self, span: slice) -> np.ndarray:
        """The fitted values less those of a fit without the columns in ``span``."""
        return self.x @ (
            self.precision[:, span] @ np.linalg.solve(self.precision[span, span], self.slopes[span])
        )
