"""What a report is made of: sections, whose parts are plain data. ``sections`` and ``page`` lay them out."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import TYPE_CHECKING, Generic, Literal, NamedTuple, Self, TypeVar

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Kind = TypeVar("Kind")


class Aside(NamedTuple):
    """Small print that says how to read the part before it."""

    text: str


class Verbatim(NamedTuple):
    """Lines whose layout matters, such as a rule's description. A page folds them under ``folded_as``."""

    text: str
    folded_as: str = ""


class Table(NamedTuple):
    """Cells of text, with words in the first ``text_columns``. A page folds it under ``folded_as``."""

    head: Sequence[str]
    rows: Sequence[Sequence[str]]
    text_columns: int = 1
    folded_as: str = ""


class Plot(NamedTuple):
    """A picture for the page, ``height`` inches high, with one function to draw each panel."""

    description: str
    height: float
    panels: Sequence[Callable[["Axes"], object]]


Part = str | Aside | Verbatim | Table | Plot  # a string is a paragraph


@dataclass(frozen=True)
class Section(Generic[Kind]):
    """One subject of a report. It decorates the function that gives its ``parts``.

    Each function takes the report, and gives nothing where it has nothing to say.

    Attributes:
        title: Its heading.
        kind: The class of the reports that it applies to.
        place: An "opening" follows the advice, a "result" stands open, and a page folds a "diagnostic" away.
        printed: Whether the terminal shows it too, without plots and folded parts. It must then be quick.
        facts: Its keys in the JSON. Estimates, data frames and numpy's numbers are converted.
        diagnostics: Further keys, which are slow or long, and which a caller may decline.
        notes: Reasons for caution, which go next to the verdict. They must be quick.
        assumptions: What must be true, each as "Name: what that means."
    """

    title: str
    kind: type[Kind]
    place: Literal["opening", "result", "diagnostic"] = "diagnostic"
    _: KW_ONLY
    printed: bool = False
    facts: Callable[[Kind], Mapping[str, object]] = lambda _: {}
    diagnostics: Callable[[Kind], Mapping[str, object]] = lambda _: {}
    notes: Callable[[Kind], Iterable[str]] = lambda _: ()
    assumptions: Callable[[Kind], Iterable[str]] = lambda _: ()
    parts: Callable[[Kind], Iterable[Part]] = lambda _: ()

    def __call__(self, parts: Callable[[Kind], Iterable[Part]]) -> Self:
        return replace(self, parts=parts)


def keys(*names: str) -> Callable[[object], Mapping[str, object]]:
    """For a section whose keys in the JSON are these attributes of the report."""
    return lambda report: {name: getattr(report, name) for name in names}
