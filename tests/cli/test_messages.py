import ast
import re
from pathlib import Path

import pytest

import odrl_torch
from odrl_torch.cli.console import in_flags
from odrl_torch.errors import InputError


@pytest.mark.parametrize(
    ("python", "flags"),
    [
        ("Name it with control=.", "Name it with --control."),
        ("give good_outcome=0; or pass overwrite=True.", "give --good-outcome 0; or pass --overwrite."),
        ("so higher_is_better=False cannot", "so --lower-is-better cannot"),
        ("Use objective='odrl', or", "Use --objective 'odrl', or"),
        ("The fit's column 'cost=3' has depth=2.", "The fit's column 'cost=3' has depth=2."),
    ],
)
def test_arguments_become_flags_and_the_users_words_stay(python, flags):
    assert in_flags(InputError(python)) == flags


def test_a_remedy_adds_its_flag():
    assert in_flags(InputError("Drop it.", remedies=["drop"])) == "Drop it. See --drop."


def test_no_library_message_names_a_flag():
    package = Path(odrl_torch.__file__).parent
    files = [path for path in package.rglob("*.py") if path.parent.name not in ("cli", "tables")]
    texts = [
        (path.name, node.value)
        for path in files
        for node in ast.walk(ast.parse(path.read_text()))
        if isinstance(node, ast.Constant) and isinstance(node.value, str) and "\n" not in node.value
    ]
    assert [(name, text) for name, text in texts if re.search(r"[ (]--[a-z]", text)] == []
