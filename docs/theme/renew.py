"""Renew what the guides and the notebooks print and draw: ``python docs/theme/renew.py [FILE...]``.

The guide to a trial also gives the README its picture of a report, which needs Chromium.
"""

import contextlib
import io
import os
import re
import shutil
import subprocess
import sys
import tempfile
import textwrap
from pathlib import Path

import nbformat
from nbclient import NotebookClient
from PIL import Image, ImageOps

from odrl_torch.report import html_report

ROOT = Path(__file__).resolve().parents[2]
EXAMPLE = re.compile(r"(?ms)^```python\n(?P<code>.*?)^```\n(?:\n```text\n.*?^```\n)?")
WIDTH = 105  # characters of printed output
MARGIN = 20  # pixels


def renew_guide(page: Path) -> None:
    """Put each block's output after it, and the pictures that the blocks save beside the page."""
    names: dict[str, object] = {"__name__": "guide"}

    def with_output(example: re.Match[str]) -> str:
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(example["code"], names)
        lines = [textwrap.fill(line, WIDTH).rstrip() for line in printed.getvalue().splitlines()]
        output = "\n```text\n" + "\n".join(lines) + "\n```\n" if lines else ""
        return f"```python\n{example['code']}```\n{output}"

    page.write_text(EXAMPLE.sub(with_output, page.read_text(encoding="utf-8")), encoding="utf-8")
    for picture in Path().glob("*.png"):
        shutil.copy(picture, page.parent)
    if page.stem == "trial":
        photograph_opening(html_report(names["report"]), ROOT / "docs/report.png")


def photograph_opening(html: str, picture: Path) -> None:
    """Take a screenshot of a report down to its first section."""
    page, screenshot = Path("report.html").resolve(), Path("screenshot.png").resolve()
    page.write_text(html.partition("<h2>")[0], encoding="utf-8")
    flags = ["--headless", "--disable-gpu", "--disable-background-networking", "--window-size=900,1200"]
    flags += [f"--user-data-dir={page.parent / 'profile'}", f"--screenshot={screenshot}"]
    if hasattr(os, "geteuid") and os.geteuid() == 0:
        flags.append("--no-sandbox")  # Chromium does not start as root without it
    subprocess.run(["chromium", *flags, page.as_uri()], check=True, capture_output=True)
    image = Image.open(screenshot).convert("RGB")
    ImageOps.expand(image.crop(ImageOps.invert(image).getbbox()), MARGIN, "white").save(picture)


def renew_notebook(path: Path) -> None:
    notebook = nbformat.read(path, as_version=4)
    NotebookClient(notebook, record_timing=False, coalesce_streams=True).execute()
    for cell in notebook.cells:
        for output in [output for output in cell.get("outputs", ()) if output.get("name") == "stderr"]:
            print(output.text, file=sys.stderr)  # warnings name local paths, so they are shown and not kept
            cell.outputs.remove(output)
    nbformat.write(notebook, path)


if __name__ == "__main__":
    everything = [*sorted(ROOT.glob("docs/guides/*.md")), *sorted(ROOT.glob("notebooks/*.ipynb"))]
    for path in [Path(name).resolve() for name in sys.argv[1:]] or everything:
        print(path.name, file=sys.stderr)
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            (renew_notebook if path.suffix == ".ipynb" else renew_guide)(path)
