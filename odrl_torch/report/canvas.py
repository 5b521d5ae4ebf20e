"""What the plots share: axes, colours, and users' words made safe to draw.

matplotlib is imported only once something is drawn, so that printing a report does not wait for it.
"""

import textwrap
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from odrl_torch.data.coding import Coding
from odrl_torch.errors import InputError
from odrl_torch.inference.findings import ArmFindings, Findings
from odrl_torch.report.words import arm_names, printable
from odrl_torch.stats.estimate import Estimate

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis
    from matplotlib.lines import Line2D

INK, GREY = "#1f3a5f", "#777777"
TOP = 12  # covariates in a plot on the page
# Okabe and Ito's colours, which stay distinct under colour blindness.
_COLOURS = ("#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#d55e00", "#f0e442", "#000000")
_MARKERS = "o^sDvP"


def axes(ax: "Axes | None", height: float = 4.0) -> "Axes":
    """The caller's axes, or those of a new pyplot figure."""
    if ax is None:
        import matplotlib.pyplot as plt

        ax = plt.subplots(figsize=(8, height), layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def check_report(report: object, kind: type[Findings] = ArmFindings) -> None:
    """Refuse anything but an evaluation."""
    if not isinstance(report, kind):
        raise InputError(
            f"report must be an Evaluation, but got a {type(report).__name__}. Pass the result of "
            "policy.evaluate, cross_evaluate or evaluate_decisions."
        )


def needed(report: ArmFindings, name: str) -> Any:
    """One of the report's diagnostics, or an error with the reason why it is left out."""
    check_report(report)
    if name in report.omitted:
        raise InputError(report.omitted[name])
    return getattr(report, name)


def colour(arm: int) -> str:
    """An arm's colour, the same in every plot."""
    return _COLOURS[arm % len(_COLOURS)]


def marker(arm: int) -> str:
    """An arm's marker, for print and for studies with more arms than colours."""
    return _MARKERS[arm % len(_MARKERS)]


def words(text: object, width: int = 60, lines: int = 2) -> str:
    """Wrapped text that is never read as mathematics.

    Text that is too long loses its middle, because long names tend to differ at their ends.
    """
    from matplotlib import rcParams

    plain = printable(str(text))
    wrapped = textwrap.wrap(plain, width)
    if len(wrapped) > lines:
        ending = textwrap.wrap(plain[::-1], width - 1)[0][::-1]
        wrapped = [*wrapped[: lines - 1], f"…{ending}"]
    joined = "\n".join(wrapped)
    return joined.replace("$", r"\$") if rcParams["text.parse_math"] else joined


def name_rows(ax: "Axes", names: Iterable[object]) -> np.ndarray:
    """Label the y axis with one name a row, from the top down, and return the rows' positions."""
    labels = [words(name, 38) for name in names]
    ax.set_yticks(range(len(labels)), labels, fontsize="small")
    ax.set_ylim(len(labels) - 0.4, -0.6)
    return np.arange(len(labels))


def rows_height(rows: int) -> float:
    """The inches that a plot with named rows needs."""
    return 1.5 + 0.34 * rows


def estimate_table(estimates: Iterable[Estimate]) -> pd.DataFrame:
    """Each ``value``, from ``low`` to ``high``."""
    return pd.DataFrame([(one.value, *one.ci) for one in estimates], columns=["value", "low", "high"])


def margins(table: pd.DataFrame, column: str, prefix: str = "") -> np.ndarray:
    """How far each interval reaches below and above its estimate. A withheld one is not drawn."""
    lengths = np.array([table[column] - table[prefix + "low"], table[prefix + "high"] - table[column]], float)
    return np.where(np.isfinite(lengths), lengths, 0).clip(0)


def band(ax: "Axes", across: ArrayLike, table: pd.DataFrame, column: str) -> list["Line2D"]:
    """A curve with its intervals, about a line at 0."""
    ax.axhline(0, color=GREY, linewidth=1)
    ax.fill_between(across, table["low"], table["high"], color=INK, alpha=0.15, linewidth=0)
    return ax.plot(across, table[column], color=INK)


def about_diagonal(ax: "Axes", by_arm: Mapping[int, pd.DataFrame], coding: Coding) -> None:
    """Each table's ``observed`` values and their intervals, against its ``predicted`` ones."""
    handles, several = [], len(by_arm) > 1
    for place, (k, part) in enumerate(by_arm.items()):
        columns = part["predicted"], part["observed"], margins(part, "observed")
        handles.append(
            ax.errorbar(*columns, fmt=marker(place), markersize=5, color=colour(k) if several else INK)
        )
    middle = float(np.mean(ax.get_xlim()))
    ax.axline((middle, middle), slope=1, color=GREY, linewidth=1)
    if several:
        legend(ax, handles, [arm_names(coding)[k] for k in by_arm], "Arm")


def as_percent(axis: "Axis") -> None:
    """Label an axis of shares in percent."""
    axis.set_major_formatter(lambda share, _: f"{100 * share:.4g}%")


def legend(ax: "Axes", handles: Sequence[Any], names: Iterable[object], title: str | None = None) -> None:
    """A legend beside the plot, where it covers nothing."""
    # Older matplotlib drops a label that starts with an underscore.
    labels = [" " * text.startswith("_") + text for text in (words(name, 22, 4) for name in names)]
    placing: dict[str, Any] = {"loc": "upper left", "bbox_to_anchor": (1.01, 1), "alignment": "left"}
    ax.legend(handles, labels, title=title, frameon=False, fontsize="small", **placing)


def entitle(ax: "Axes", title: str, optimistic: bool = False) -> None:
    """Set the title, and say so where the figures come from training rows."""
    warning = "\nOptimistic: the rule was trained on these people" * optimistic
    ax.set_title(title + warning, loc="left", y=1, fontsize="medium", fontweight="bold")
