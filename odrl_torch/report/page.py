"""A report as one HTML page: the advice, the rule and its gain first, and the diagnostics folded away."""

import base64
import io
import re
import warnings
from collections.abc import Iterable, Iterator, Sequence
from html import escape

from odrl_torch import __version__
from odrl_torch.inference.comparison import comparison
from odrl_torch.inference.findings import Findings
from odrl_torch.report import canvas, verdict
from odrl_torch.report.parts import Aside, Part, Plot, Table, Verbatim
from odrl_torch.report.sections import assumptions, notes, sections_of

_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1c2430; background: #fff; max-width: 54rem;
  margin: 1.2rem auto; padding: 0 1rem; overflow-wrap: anywhere; }
h1 { font-size: 1.6rem; line-height: 1.25; margin: 0; }
p { margin: .6rem 0; }
h2 { font-size: 1.25rem; margin-top: 2.4rem; padding-bottom: .2rem; border-bottom: 1px solid #d5dae1; }
.advice, .cautions { padding: .6rem 1rem; margin: .8rem 0; border-left: 4px solid #1f3a5f;
  background: #eef2f7; }
.advice strong { display: block; font-size: 1.2rem; line-height: 1.35; }
.harm { border-color: #b91c1c; background: #fdeaea; }
.cautions { border-color: #b45309; background: #fdf3e3; font-size: .92rem; }
.cautions ul { margin: .2rem 0; padding-left: 1.2rem; }
.aside { color: #55606e; font-size: .9rem; }
.scroll { overflow-x: auto; margin: .7rem 0; }
table { border-collapse: collapse; width: 100%; font-size: .9rem; font-variant-numeric: tabular-nums; }
th, td { padding: .35rem .6rem; border-bottom: 1px solid #e3e7ec; text-align: right; vertical-align: top; }
th { overflow-wrap: break-word; vertical-align: bottom; border-color: #9aa4b1; }
td { white-space: nowrap; }
.text { text-align: left; white-space: normal; min-width: 7rem; }
.long { white-space: normal; overflow-wrap: anywhere; min-width: 7rem; }
.span { border-bottom: 0; padding-bottom: 0; }
img { display: block; max-width: 100%; height: auto; margin: 1rem 0; }
pre { background: #f5f7f9; padding: .8rem; font-size: .85rem; white-space: pre-wrap; }
summary { cursor: pointer; color: #1f3a5f; }
body > details { padding: .45rem 0; border-bottom: 1px solid #e3e7ec; }
@media print { img, tr { break-inside: avoid; } h2 { break-after: avoid; } }
"""
_LONGEST_FIRST_CELL = 70
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
MOST_TABLE_ROWS = 300
# Warnings speak to the analyst, of rows and of keywords. Quoted text is the user's own, and is passed over.
_ANALYSTS_WORDS = re.compile(
    r"""(?<!\w)(?:"[^"]*"|'[^']*')|\b(?P<row>[Rr]ows?)\b|\b(?P<call>cross_evaluate)\b"""
    r"""|(?<![^\s(])(?P<keyword>[a-z_]+)=(?P<value>'[^']*'|\w+(?:\.\d+)?)?"""
)


def html_report(report: Findings, title: str | None = None) -> str:
    """The evaluation as one HTML page that needs no other file and no network.

    It can run no script, and it is ASCII, so any encoding can write it.

    Example:
        >>> import numpy as np
        >>> from odrl_torch.datasets import simulate
        >>> from odrl_torch.evaluation import evaluate_decisions
        >>> data = simulate(3, 200, random_state=0)
        >>> rule = np.where(data.X["x1"] > 0.5, 1, -1)
        >>> report = evaluate_decisions(rule, data.X, data.y, treatment=data.treatment, nuisance="linear")
        >>> "<h1>The guideline</h1>" in html_report(report, title="The guideline")
        True
    """
    canvas.check_report(report, Findings)
    title = title or f"Evaluation of a {report.basis.noun} for {report.basis.treatment}"
    head = (
        '<meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">'
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">'
        f"{_tag('title', title)}<style>{_STYLE}</style>"
    )
    ending = _tag("p", f"Made with odrl_torch {__version__}.", "aside")
    body = "\n".join([_tag("h1", title), *_opening(report), *_sections(report), ending])
    page = f'<!DOCTYPE html>\n<html lang="en">\n<head>{head}</head>\n<body>\n{body}\n</body>\n</html>\n'
    return page.encode("ascii", "xmlcharrefreplace").decode()


def _opening(report: Findings) -> Iterator[str]:
    cautions = [_for_committee(note) for note in notes(report)]
    headline, *reasons = verdict.advice(report.basis)
    reasons += ["Read the reasons for caution below before acting on this."] * bool(cautions)
    style = "advice harm" if comparison(report.basis).better_alternatives else "advice"
    yield f'<p class="{style}">{_tag("strong", headline)} {escape(" ".join(reasons))}</p>'
    for section in sections_of(report, "opening"):
        yield from map(_html, section.parts(report))
    yield _tag("p", verdict.statement(report.basis))
    finding = verdict.verdict(report.basis)
    yield _tag("p", _for_committee(finding) if report.basis.intervals.withheld else finding)
    if cautions:
        yield f'<div class="cautions">{_tag("strong", "Reasons for caution")}{_bullets(cautions)}</div>'


def _sections(report: Findings) -> Iterator[str]:
    def filled(place: str) -> Iterator[tuple[str, str]]:
        for section in sections_of(report, place):
            if html := "\n".join(map(_html, section.parts(report))):
                yield section.title, html

    yield from (_tag("h2", title) + html for title, html in filled("result"))
    yield _tag("h2", "What the figures rest on")
    yield _tag("p", f"{verdict.method(report.basis)} The results hold only under these assumptions.")
    yield _bullets(map(_for_committee, assumptions(report)))
    if diagnostics := [_folded(title, html) for title, html in filled("diagnostic")]:
        yield from (_tag("h2", "Details and checks"), *diagnostics)


def _for_committee(text: str) -> str:
    """A warning without Python, for those who read the page and did not run the analysis."""

    def reword(found: re.Match[str]) -> str:
        if found["row"]:
            return found["row"].replace("row", "record").replace("Row", "Record")
        if found["keyword"]:
            value = f" as {found['value']}" if found["value"] else ""
            return f'"{found["keyword"].replace("_", " ")}"{value}'
        return "cross-evaluation" if found["call"] else found[0]

    return _ANALYSTS_WORDS.sub(reword, text)


def _html(part: Part) -> str:
    match part:
        case Aside(text):
            return _tag("p", text, "aside")
        case Verbatim(text, folded_as):
            return _folded(folded_as, _tag("pre", re.sub(r"(?<=\d )rows\b", "people", text)))
        case Table(head, rows, text_columns, folded_as):
            cut = _tag("p", f"These are the first {MOST_TABLE_ROWS} of {len(rows):,}.", "aside")
            table = _table(head, rows[:MOST_TABLE_ROWS], text_columns)
            return _folded(folded_as, table + cut * (len(rows) > MOST_TABLE_ROWS))
        case Plot():
            return _picture(part)
    return _tag("p", part)


def _tag(name: str, text: object, style: str = "") -> str:
    """An element that holds only text, which is escaped."""
    opening = f'{name} class="{style}"' if style else name
    return f"<{opening}>{escape(str(text))}</{name}>"


def _bullets(items: Iterable[str]) -> str:
    return f"<ul>{''.join(_tag('li', item) for item in items)}</ul>"


def _folded(summary: str, html: str) -> str:
    return f"<details>{_tag('summary', summary)}{html}</details>" if summary else html


def _table(head: Sequence[object], rows: Iterable[Sequence[object]], text_columns: int) -> str:
    def line(cell: str, values: Sequence[object]) -> str:
        styles = ["text" if j < text_columns else "long" * (len(str(v)) > 32) for j, v in enumerate(values)]
        return f"<tr>{''.join(_tag(cell, *pair) for pair in zip(values, styles, strict=True))}</tr>"

    def lines(row: Sequence[object]) -> str:
        """A long first cell gets a line of its own, or the numbers would squeeze it into a ribbon."""
        if len(str(row[0])) <= _LONGEST_FIRST_CELL:
            return line("td", row)
        span = f'<tr><td class="text span" colspan="{len(row)}">{escape(str(row[0]))}</td></tr>'
        return span + line("td", ["", *row[1:]])

    body = "\n".join(map(lines, rows))
    return f'<div class="scroll"><table><thead>{line("th", head)}</thead><tbody>{body}</tbody></table></div>'


def _picture(plot: Plot) -> str:
    """An embedded image, drawn without pyplot."""
    from matplotlib.figure import Figure  # which is slow to import
    from matplotlib.layout_engine import TightLayoutEngine

    figure = Figure((8.6, plot.height), dpi=140)
    for draw, ax in zip(plot.panels, figure.subplots(1, len(plot.panels), squeeze=False)[0], strict=True):
        draw(ax)
    image = io.BytesIO()
    with warnings.catch_warnings():
        # The tables give the same words in the browser's fonts, which cover more scripts.
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        TightLayoutEngine(pad=0.4).execute(figure)  # once: a figure that has an engine is drawn twice
        figure.savefig(image, format="png", dpi="figure", transparent=False, metadata={"Software": None})
    encoded = base64.b64encode(image.getvalue()).decode()
    return f'<img alt="{escape(plot.description)}" src="data:image/png;base64,{encoded}">'
