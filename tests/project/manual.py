"""The examples in a page of the manual, and whatever looks like one but would not be run."""

import ast
import re
import shlex
import textwrap
from pathlib import Path
from typing import NamedTuple

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]

_CODE = re.compile(r"(?ms)^```(?P<language>\w*)\n(?P<block>.*?)^```$|(?<!`)`(?P<span>[^`]+)`(?!`)")
_LANGUAGES = ("python", "sh", "yaml", "text", "")
_PROGRAMS = {
    "odrl": r"odrl ",
    "lightning": r"python -m odrl_torch\.cli\.lightning ",
    "torchrun": r"torchrun .* -m odrl_torch\.cli ",
}
_ANY_COMMAND = re.compile(r"\bodrl\s+[a-z]|-m\s+odrl_torch")
_OTHER_CODE = re.compile(r">>> |```|~~~|<(pre|code)\b")
_PLACEHOLDER = re.compile(r"\.\.\.|[A-Z]+")


class Example(NamedTuple):
    """``kind`` is "python", "file", a program, or "mention" for a command that names no file to run on."""

    kind: str
    text: str

    @property
    def arguments(self):
        return shlex.split(self.text, comments=True)


def examples(text):
    """A page's examples in order. A YAML block is the file that the comment in its first line names."""
    for found in _CODE.finditer(text):
        if found["span"]:
            if (command := _command(" ".join(found["span"].split()))) is not None:
                yield command if _is_whole(command) else command._replace(kind="mention")
        elif found["language"] == "python":
            yield Example("python", found["block"])
        elif found["language"] == "yaml" and re.match(r"# \S+\.yaml\n", found["block"]):
            yield Example("file", found["block"])
        else:
            yield from filter(None, map(_command, _lines(found["block"])))


def hidden(text):
    """The commands and the Python that ``examples`` passes over."""
    prose = re.sub(r"(?m)^#+ odrl \w+$", "", _CODE.sub("code", text))
    missed = [line for line in prose.splitlines() if _ANY_COMMAND.search(line) or _OTHER_CODE.search(line)]
    missed += [block for block in re.findall(r"\n\n((?: {4}.*\n)+)", prose) if _is_python(block)]
    for found in _CODE.finditer(text):
        language, block, span = found.group("language", "block", "span")
        if language == "python":
            continue
        lines = [" ".join(span.split())] if span else _lines(block)
        missed += [line for line in lines if len(_ANY_COMMAND.findall(line)) > bool(_command(line))]
        if block and (language not in _LANGUAGES or _is_python(block) or _OTHER_CODE.search(block)):
            missed.append(block)
    return missed


def _lines(block):
    return block.replace("\\\n", " ").splitlines()


def _command(line):
    for program, start in _PROGRAMS.items():
        if found := re.match(start, line):
            return Example(program, line[found.end() :])
    return None


def _is_whole(command):
    """Whether a command in a sentence names a file or a data set, and has no placeholder."""
    _, *words = command.arguments
    has_input = bool(words) and (not words[0].startswith("--") or {"--config", "--dataset"} & set(words))
    return has_input and not any(map(_PLACEHOLDER.fullmatch, words))


def _is_python(code):
    """Whether it parses, and has an import or an attribute, as no formula does."""
    try:
        tree = ast.parse(textwrap.dedent(code))
    except SyntaxError:
        return False
    return any(isinstance(node, ast.Import | ast.ImportFrom | ast.Attribute) for node in ast.walk(tree))
