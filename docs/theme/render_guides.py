"""Run the guides, and renew what they print and draw: ``python docs/theme/render_guides.py [PAGE...]``."""

import contextlib
import io
import re
import sys
import textwrap
from pathlib import Path

GUIDES = Path(__file__).resolve().parents[1] / "guides"
EXAMPLE = re.compile(r"(?ms)^```python\n(?P<code>.*?)^```\n(?:\n```text\n.*?^```\n)?")
WIDTH = 105


def render(page: Path) -> None:
    names: dict[str, object] = {}

    def with_output(example: re.Match[str]) -> str:
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(example["code"], names)
        lines = [textwrap.fill(line, WIDTH).rstrip() for line in printed.getvalue().splitlines()]
        output = "\n```text\n" + "\n".join(lines) + "\n```\n" if lines else ""
        return f"```python\n{example['code']}```\n{output}"

    with contextlib.chdir(page.parent):
        page.write_text(EXAMPLE.sub(with_output, page.read_text(encoding="utf-8")), encoding="utf-8")


if __name__ == "__main__":
    for path in sys.argv[1:] or sorted(GUIDES.glob("*.md")):
        render(Path(path).resolve())
