"""Pictures of an evaluation, and one self-contained page that holds them all."""

from odrl_torch.report.check_plots import plot_balance, plot_calibration, plot_overlap
from odrl_torch.report.page import html_report
from odrl_torch.report.rule_plots import plot_decisions, plot_importance, plot_tree
from odrl_torch.report.value_plots import plot_budget, plot_contrasts, plot_toc

__all__ = [
    "html_report",
    "plot_balance",
    "plot_budget",
    "plot_calibration",
    "plot_contrasts",
    "plot_decisions",
    "plot_importance",
    "plot_overlap",
    "plot_toc",
    "plot_tree",
]
