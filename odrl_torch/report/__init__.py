"""All the words and pictures: a fit's summary, an evaluation's text, its plots and its page."""

from typing import TYPE_CHECKING

from odrl_torch._lazy import lazy_exports

if TYPE_CHECKING:
    from odrl_torch.report.check_plots import plot_balance, plot_calibration, plot_overlap
    from odrl_torch.report.follow_up_page import plot_survival
    from odrl_torch.report.page import html_report
    from odrl_torch.report.rule_plots import plot_decisions, plot_importance, plot_tree
    from odrl_torch.report.sensitivity_plot import plot_sensitivity
    from odrl_torch.report.value_plots import plot_budget, plot_contrasts, plot_effects, plot_toc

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
    "plot_survival",
    "plot_toc",
    "plot_tree",
]

__getattr__, __dir__ = lazy_exports(
    __name__,
    {"html_report": "page", "plot_sensitivity": "sensitivity_plot", "plot_survival": "follow_up_page"}
    | dict.fromkeys(("plot_balance", "plot_calibration", "plot_overlap"), "check_plots")
    | dict.fromkeys(("plot_decisions", "plot_importance", "plot_tree"), "rule_plots")
    | dict.fromkeys(("plot_budget", "plot_contrasts", "plot_effects", "plot_toc"), "value_plots"),
)
