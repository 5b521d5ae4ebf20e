"""All the words and pictures: a fit's summary, an evaluation's text, its plots and its page."""

from odrl_torch.report.checks import plot_balance, plot_calibration, plot_overlap
from odrl_torch.report.confounding import plot_sensitivity
from odrl_torch.report.effects import plot_effects, plot_subgroups, plot_toc
from odrl_torch.report.limits import plot_budget
from odrl_torch.report.outcomes import plot_survival
from odrl_torch.report.page import html_report
from odrl_torch.report.rule import plot_decisions, plot_importance, plot_tree
from odrl_torch.report.verdict import plot_contrasts

__all__ = [
    "html_report",
    "plot_balance",
    "plot_budget",
    "plot_calibration",
    "plot_contrasts",
    "plot_decisions",
    "plot_effects",
    "plot_importance",
    "plot_overlap",
    "plot_sensitivity",
    "plot_subgroups",
    "plot_survival",
    "plot_toc",
    "plot_tree",
]
