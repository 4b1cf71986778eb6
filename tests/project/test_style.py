"""The rules of CONTRIBUTING.md that a program can check."""

import ast
import re
from collections import Counter

from tables import ROOT

MODULES = {path: ast.parse(path.read_text("utf-8")) for path in (ROOT / "acs_spark").rglob("*.py")}
NAMES_NO_SUBJECT = re.compile(
    r"(Of|For|With|By|In|On|From|To|As|If|Whether|It|Its|They|Their|That|Those|(This|These) (is|are|has|have))\b"
)


def nodes(kind):
    return [(path, node) for path, module in MODULES.items() for node in ast.walk(module) if isinstance(node, kind)]


def place(path, node):
    return f"{path.relative_to(ROOT)}:{node.lineno}"


def test_no_folder_has_more_than_14_modules():
    sizes = Counter(path.parent for folder in ("acs_spark", "tests") for path in (ROOT / folder).rglob("*.py"))
    assert {folder: size for folder, size in sizes.items() if size > 14} == {}


def test_a_docstring_opens_with_neither_a_preposition_nor_a_pronoun():
    texts = [(path, node) for path, node in nodes(ast.Expr) if isinstance(getattr(node.value, "value", None), str)]
    assert len(texts) > len(MODULES)
    assert [place(path, node) for path, node in texts if NAMES_NO_SUBJECT.match(node.value.value)] == []


def test_few_lines_assign_several_values():
    several = [node for _, node in nodes(ast.Assign) if len(node.targets) > 1 or isinstance(node.value, ast.Tuple)]
    side_by_side = [node for node in several if len(node.targets) > 1 or isinstance(node.targets[0], ast.Tuple)]
    assert len(side_by_side) < 20
