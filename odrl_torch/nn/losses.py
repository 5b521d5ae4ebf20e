"""The losses of ``odrl_torch.functional`` as modules. Shapes, weights and reductions are described there."""

from torch import Tensor, nn

from odrl_torch import functional
from odrl_torch._tensors import REDUCTIONS
from odrl_torch.errors import check_choice

__all__ = ["BoundedHingeLoss", "PairwiseLoss", "RobinsonLoss", "SurrogateLoss", "ZeroOneLoss"]


class _Loss(nn.Module):
    def __init__(self, *, reduction: str = "mean") -> None:
        super().__init__()
        check_choice("reduction", reduction, REDUCTIONS)
        self.reduction = reduction

    def extra_repr(self) -> str:
        return f"reduction={self.reduction!r}"


class BoundedHingeLoss(_Loss):
    """The bounded hinge, -z * hardtanh(score).

    Example:
        >>> import torch
        >>> BoundedHingeLoss()(torch.tensor([5.0, 0.5]), torch.tensor([2.0, -1.0]))
        tensor(-0.7500)
    """

    def forward(self, score: Tensor, z: Tensor, weight: Tensor | None = None) -> Tensor:
        return functional.bounded_hinge_loss(score, z, weight=weight, reduction=self.reduction)


class ZeroOneLoss(_Loss):
    """|z| where the decision and z differ in sign. It has no gradient.

    Example:
        >>> import torch
        >>> ZeroOneLoss()(torch.tensor([5.0, 0.5]), torch.tensor([2.0, -1.0]))
        tensor(0.5000)
    """

    def forward(self, score: Tensor, z: Tensor, weight: Tensor | None = None) -> Tensor:
        return functional.zero_one_loss(score, z, weight=weight, reduction=self.reduction)


class SurrogateLoss(_Loss):
    """|z| * phi(sign(z) * score), where ``kind`` is "hinge", "squared_hinge", "exponential" or "logistic".

    Example:
        >>> import torch
        >>> SurrogateLoss("squared_hinge")(torch.tensor([5.0, 1.0]), torch.tensor([2.0, -1.0]))
        tensor(2.)
    """

    def __init__(self, kind: str, *, reduction: str = "mean") -> None:
        super().__init__(reduction=reduction)
        check_choice("kind", kind, functional.SURROGATES)
        self.kind = kind

    def forward(self, score: Tensor, z: Tensor, weight: Tensor | None = None) -> Tensor:
        return functional.surrogate_loss(score, z, self.kind, weight=weight, reduction=self.reduction)

    def extra_repr(self) -> str:
        return f"{self.kind!r}, {super().extra_repr()}"


class PairwiseLoss(_Loss):
    """For a score and a gain for each arm: the sum over pairs of the bounded hinge, or of a surrogate.

    Example:
        >>> import torch
        >>> PairwiseLoss()(torch.tensor([[0.0, 2.0, 0.5]]), torch.tensor([[0.0, 3.0, 1.0]]))
        tensor(-5.5000)
    """

    def __init__(self, kind: str = "bounded_hinge", *, reduction: str = "mean") -> None:
        super().__init__(reduction=reduction)
        check_choice("kind", kind, ("bounded_hinge", *functional.SURROGATES))
        self.kind = kind

    def forward(self, score: Tensor, z: Tensor, weight: Tensor | None = None) -> Tensor:
        return functional.pairwise_loss(score, z, self.kind, weight=weight, reduction=self.reduction)


class RobinsonLoss(_Loss):
    """Robinson's loss, ((Y - m) - (A - e) * score)^2.

    Example:
        >>> import torch
        >>> RobinsonLoss()(torch.tensor([1.0]), torch.tensor([-1.5]), torch.tensor([0.5]))
        tensor(4.)
    """

    def forward(
        self,
        score: Tensor,
        treatment_residual: Tensor,
        outcome_residual: Tensor,
        weight: Tensor | None = None,
    ) -> Tensor:
        return functional.robinson_loss(
            score, treatment_residual, outcome_residual, weight=weight, reduction=self.reduction
        )
