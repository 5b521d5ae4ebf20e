"""A fitted kernel machine."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from odrl_torch.data.design import Design
from odrl_torch.data.features import Features, require_table
from odrl_torch.data.schema import Covariates
from odrl_torch.memory import row_blocks
from odrl_torch.policy.scorer import Scorer


def standardised(design: Design, reach: float | None, covariates: Covariates) -> np.ndarray:
    """The kernel's inputs. Indicators share one scale, so that a rare level is not far from the rest."""
    x = (design.transform(covariates) - design.center) / np.where(design.indicator, 0.5**0.5, design.scale)
    return x if reach is None else np.clip(x, -reach, reach, out=x)


@dataclass(frozen=True)
class Score:
    """intercept + sum(weights * k), where k is each landmark's kernel or, without landmarks, each column."""

    projection: np.ndarray
    landmarks: np.ndarray | None
    weights: np.ndarray
    intercept: float

    def __call__(self, x: np.ndarray) -> np.ndarray:
        # No matrix products, because they round a row differently in different batches.
        x = np.ascontiguousarray(x)
        if self.projection.ndim == 1:
            points = x * self.projection
        else:
            points = np.column_stack([(x * axis).sum(axis=1) for axis in self.projection.T])
        if self.landmarks is not None:
            from scipy.spatial.distance import cdist  # slow to load, and other rules do not need it

            points = np.exp(-0.5 * cdist(points, self.landmarks, "sqeuclidean"))
        return (points * self.weights).sum(axis=1) + self.intercept


@dataclass(eq=False)
class KernelScorer(Scorer):
    """A ``score`` of the standardised ``design``.

    Attributes:
        reach: The standard deviations at which inputs are clipped, or None.
        clipped: Whether the score is clipped to [-1, 1].
        adapted: Whether the distance between rows was learnt.
        penalty: The penalty that was used.
        bandwidth: The bandwidth that was used, or None for the linear kernel.
        relevance: Each covariate's share of the squared distance between rows.
    """

    name = "kernel"

    design: Design
    score: Score
    reach: float | None
    clipped: bool
    adapted: bool
    penalty: float
    bandwidth: float | None
    relevance: np.ndarray

    def ranking(self, covariates: Features) -> np.ndarray:
        table, scores = require_table(covariates, "A kernel rule"), np.empty(len(covariates))
        for rows in row_blocks(len(covariates), max(len(self.score.weights), len(self.design.names))):
            scores[rows] = self.score(standardised(self.design, self.reach, table.take(rows)))
        return scores

    def scores(self, covariates: Features) -> np.ndarray:
        scores = self.ranking(covariates)
        return np.clip(scores, -1, 1) if self.clipped else scores

    @property
    def columns_used(self) -> list[int]:
        projected = self.score.projection.reshape(len(self.design.names), -1).any(axis=1)
        return np.unique(self.design.source[projected]).tolist()

    @property
    def in_outcome_units(self) -> bool:
        return self.settings["loss"] == "robinson"

    def describe(self, labels: Sequence[str]) -> str:
        (control, treated), loss = labels, self.settings["loss"]
        width = self.bandwidth
        kernel = "linear kernel" if width is None else f"Gaussian kernel, bandwidth {width:g}"
        lines = [
            f"If the score is 0 or more: {treated}. Otherwise: {control}.",
            f"The score is a kernel machine ({kernel}, {loss} loss, penalty {self.penalty:.3g}).",
        ]
        if self.adapted:
            leading = [j for j in np.argsort(-self.relevance, kind="stable")[:8] if self.relevance[j] >= 0.01]
            shares = ", ".join(f"{self.schema.names[j]} ({self.relevance[j]:.0%})" for j in leading)
            lines.append(f"It relies most on: {shares}." if leading else "No covariate has 1% of the weight.")
        else:
            lines.append("It weighs all covariates alike.")
        return "\n".join(lines)
