"""Conventions that keep the package easy to read, checked on its syntax trees."""

import ast
from collections import defaultdict
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parents[1] / "harbor_env"


@pytest.fixture(scope="module")
def nodes():
    """Every class and binary operation in the package, with the place where it is written."""
    found = []
    for path in sorted(PACKAGE.rglob("*.py")):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.ClassDef | ast.BinOp):
                found.append((f"{path.relative_to(PACKAGE)}:{node.lineno}", node))
    assert found
    return found


def test_every_public_class_has_a_docstring(nodes):
    public = [(place, node) for place, node in nodes if isinstance(node, ast.ClassDef) and node.name[0] != "_"]
    assert [f"{place} {node.name}" for place, node in public if not ast.get_docstring(node)] == []


def test_no_two_classes_share_a_name(nodes):
    places = defaultdict(list)
    for place, node in nodes:
        if isinstance(node, ast.ClassDef):
            places[node.name].append(place)
    assert {name: found for name, found in places.items() if len(found) > 1} == {}


def test_nothing_is_multiplied_by_a_bool(nodes):
    assert [place for place, node in nodes if multiplies_by_a_bool(node)] == []


@pytest.mark.parametrize(
    ("source", "expected"),
    [
        ("['a'] * bool(x)", True),
        ("str(x) * (a != b)", True),
        ("'--flag' * (not x)", True),
        ("['--flag'] * options.wanted", True),
        ("[0] * len(x)", False),
        ("' ' * width", False),
        ("a * b", False),
    ],
)
def test_multiplying_by_a_bool_is_recognised(source, expected):
    assert multiplies_by_a_bool(ast.parse(source, mode="eval").body) == expected


def multiplies_by_a_bool(node):
    """A tree has no types, so a list of words times anything but a plain count is taken to be such a case."""
    if not (isinstance(node, ast.BinOp) and isinstance(node.op, ast.Mult)):
        return False
    if is_plainly_bool(node.left) or is_plainly_bool(node.right):
        return True
    is_count = isinstance(node.right, ast.Constant | ast.BinOp) or is_call_of(node.right, "len")
    return isinstance(node.left, ast.List | ast.Tuple) and any(map(is_word, node.left.elts)) and not is_count


def is_plainly_bool(node):
    is_negation = isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.Not)
    return is_negation or isinstance(node, ast.Compare) or is_call_of(node, "bool", "any", "all", "isinstance")


def is_call_of(node, *names):
    return isinstance(node, ast.Call) and isinstance(node.func, ast.Name) and node.func.id in names


def is_word(node):
    return isinstance(node, ast.JoinedStr) or (isinstance(node, ast.Constant) and isinstance(node.value, str))
