"""The parts of an HTML page. Each function escapes the text that it is given."""

import base64
import io
import warnings
from collections.abc import Callable, Iterable, Sequence
from html import escape
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from odrl_torch import __version__

_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1c2430; background: #fff; max-width: 54rem;
  margin: 2rem auto; padding: 0 1rem; overflow-wrap: anywhere; }
h1 { font-size: 1.6rem; line-height: 1.25; }
h2 { font-size: 1.25rem; margin-top: 2.4rem; padding-bottom: .2rem; border-bottom: 1px solid #d5dae1; }
h3 { font-size: 1.05rem; margin: 1.8rem 0 .3rem; }
.lead { font-size: 1.1rem; }
.verdict, .caution { padding: .7rem 1rem; border-left: 4px solid #1f3a5f; background: #eef2f7; }
.verdict { font-size: 1.1rem; font-weight: 600; }
.caution { border-color: #b45309; background: #fdf3e3; }
.aside { color: #55606e; font-size: .9rem; }
.scroll { overflow-x: auto; margin: 1rem 0; }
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
@media print { img, tr { break-inside: avoid; } h2, h3 { break-after: avoid; } }
"""
_LONGEST_FIRST_CELL = 70
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"


def document(title: str, parts: Iterable[str]) -> str:
    """A whole page, which can run no script and fetch nothing. It is ASCII, so any encoding can write it."""
    head = (
        '<meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">'
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">'
        f"{tag('title', title)}<style>{_STYLE}</style>"
    )
    body = "\n".join([tag("h1", title), *parts, tag("p", f"Made with odrl_torch {__version__}.", "aside")])
    page = f'<!DOCTYPE html>\n<html lang="en">\n<head>{head}</head>\n<body>\n{body}\n</body>\n</html>\n'
    return page.encode("ascii", "xmlcharrefreplace").decode()


def tag(name: str, text: object, style: str = "") -> str:
    """An element that holds only text."""
    opening = f'{name} class="{style}"' if style else name
    return f"<{opening}>{escape(str(text))}</{name}>"


def bullets(items: Iterable[str]) -> str:
    """A list."""
    return f"<ul>{''.join(tag('li', item) for item in items)}</ul>"


def table(head: Sequence[object], rows: Iterable[Sequence[object]], text_columns: int = 1) -> str:
    """A table whose first columns hold words and whose others hold numbers."""

    def line(cell: str, values: Sequence[object]) -> str:
        styles = ["text" if j < text_columns else "long" * (len(str(v)) > 32) for j, v in enumerate(values)]
        return f"<tr>{''.join(tag(cell, *pair) for pair in zip(values, styles, strict=True))}</tr>"

    def lines(row: Sequence[object]) -> str:
        """A long first cell gets a line of its own, or the numbers would squeeze it into a ribbon."""
        if len(str(row[0])) <= _LONGEST_FIRST_CELL:
            return line("td", row)
        span = f'<tr><td class="text span" colspan="{len(row)}">{escape(str(row[0]))}</td></tr>'
        return span + line("td", ["", *row[1:]])

    body = "\n".join(map(lines, rows))
    return f'<div class="scroll"><table><thead>{line("th", head)}</thead><tbody>{body}</tbody></table></div>'


def folded(summary: str, html: str) -> str:
    """Markup that is hidden until its summary is clicked."""
    return f"<details>{tag('summary', summary)}{html}</details>"


def picture(alt: str, height: float, *panels: Callable[[Axes], Any]) -> str:
    """An embedded image with one or more plots side by side, drawn without pyplot."""
    figure = Figure((8.6, height), layout="constrained")
    for draw, ax in zip(panels, figure.subplots(1, len(panels), squeeze=False)[0], strict=True):
        draw(ax)
    image = io.BytesIO()
    with warnings.catch_warnings():
        # The tables give the same words in the browser's fonts, which cover more scripts.
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        figure.savefig(image, format="png", dpi=160, transparent=False, metadata={"Software": None})
    encoded = base64.b64encode(image.getvalue()).decode()
    return f'<img alt="{escape(alt)}" src="data:image/png;base64,{encoded}">'
