"""Metrics of a rule, as weighted means over all batches and processes.

Each takes scores, or decisions as -1 and +1, in the shapes that the losses take; members are averaged. Give a
weight of 0 to the rows that a distributed sampler repeats as padding. With no rows the result is NaN.
A score of 0 treats, so recode 0/1 decisions as ``2 * d - 1``: only integer and boolean ones can be refused.
"""

from typing import Any

import torch
from torch import Tensor
from torchmetrics import Metric

from odrl_torch._tensors import as_weight, check_tensor, decisions, like_score

__all__ = ["Misclassification", "ODRLCriterion", "Regret", "ShareTreated"]


class WeightedMean(Metric):
    """The state that the metrics share. Unlike ``MeanMetric`` it reads no value, and keeps NaN."""

    is_differentiable = False
    full_state_update = False

    total: Tensor
    total_weight: Tensor

    def __init__(self, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.add_state("total", torch.zeros(()), dist_reduce_fx="sum")
        self.add_state("total_weight", torch.zeros(()), dist_reduce_fx="sum")
        # A MetricCollection updates only one of the metrics whose states agree after the first batch.
        self.add_state(f"is_{type(self).__name__}", torch.zeros(()), dist_reduce_fx="sum")

    def _add(self, values: Tensor, weight: Tensor | None) -> None:
        values = values.detach().to(self.total.dtype)  # sums in half precision stall after a few hundred rows
        weight = torch.ones_like(values) if weight is None else as_weight(weight, values).detach().to(values)
        self.total = self.total + (values * weight).sum()
        self.total_weight = self.total_weight + weight.sum()

    def compute(self) -> Tensor:
        return self.total / self.total_weight


class ODRLCriterion(WeightedMean):
    """mean(z * d), where d is the decision. It compares rules, and is not a rule's value.

    Example:
        >>> ODRLCriterion()(torch.tensor([0.1, -0.1]), torch.tensor([2.0, 1.0]))
        tensor(0.5000)
    """

    higher_is_better = True

    def update(self, score: Tensor, z: Tensor, weight: Tensor | None = None) -> None:
        self._add(like_score("z", z, score) * decisions(score), weight)


class ShareTreated(WeightedMean):
    """The share of rows whose score is 0 or more.

    Example:
        >>> ShareTreated()(torch.tensor([0.0, -2.0]), weight=torch.tensor([3.0, 1.0]))
        tensor(0.7500)
    """

    def update(self, score: Tensor, weight: Tensor | None = None) -> None:
        check_tensor("score", score)
        self._add((decisions(score) + 1) / 2, weight)


class Regret(WeightedMean):
    """The mean outcome lost against the best rule, given each row's true effect ``tau``.

    Example:
        >>> Regret()(torch.tensor([1.0, 1.0]), torch.tensor([2.0, -3.0]))
        tensor(1.5000)
    """

    higher_is_better = False

    def update(self, score: Tensor, tau: Tensor, weight: Tensor | None = None) -> None:
        self._add((-like_score("tau", tau, score) * decisions(score)).relu(), weight)


class Misclassification(WeightedMean):
    """The share of decisions that differ from the best rule's, which treats where ``tau`` is 0 or more.

    Example:
        >>> Misclassification()(torch.tensor([1.0, 1.0]), torch.tensor([2.0, -3.0]))
        tensor(0.5000)
    """

    higher_is_better = False

    def update(self, score: Tensor, tau: Tensor, weight: Tensor | None = None) -> None:
        best = decisions(like_score("tau", tau, score) * 1.0)  # an effect of 0 may come as an integer
        self._add((1 - best * decisions(score)) / 2, weight)
