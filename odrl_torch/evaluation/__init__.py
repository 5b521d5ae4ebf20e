"""How good a rule is: its value, its gain over other rules, and how far either can be trusted."""

from odrl_torch.evaluation.held_out import evaluate_decisions
from odrl_torch.evaluation.refitting import cross_evaluate
from odrl_torch.evaluation.result import Evaluation
from odrl_torch.inference.explain import TreeView
from odrl_torch.inference.heterogeneity import Heterogeneity
from odrl_torch.inference.ranking import EffectCheck, Toc
from odrl_torch.inference.sensitivity import Sensitivity
from odrl_torch.problems.scores import doubly_robust_scores
from odrl_torch.stats.estimate import Estimate, estimate_mean

__all__ = [
    "EffectCheck",
    "Estimate",
    "Evaluation",
    "Heterogeneity",
    "Sensitivity",
    "Toc",
    "TreeView",
    "cross_evaluate",
    "doubly_robust_scores",
    "estimate_mean",
    "evaluate_decisions",
]
