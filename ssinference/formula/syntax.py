"""Questions about the Python code of one factor, which its syntax tree answers."""

from __future__ import annotations

import ast
import unicodedata


def parse_code(code: str) -> ast.Expression:
    """Return the syntax tree of a factor's code."""
    return ast.parse(code.strip(), mode="eval")


def calls_in(tree: ast.AST) -> list[ast.Call]:
    """Return every call in a syntax tree, each before those within it."""
    return [node for node in ast.walk(tree) if isinstance(node, ast.Call)]


def python_name(column: str) -> str:
    """Return a column's name as Python reads it in code."""
    return unicodedata.normalize("NFKC", column)


def called_name(node: ast.AST) -> str | None:
    """Return "f" if a node is the call f(...), and None for a method's call or any other node."""
    if isinstance(node, ast.Call) and isinstance(node.func, ast.Name):
        return node.func.id
    return None


def method_name(node: ast.AST) -> str | None:
    """Return "f" if a node is the call x.f(...) or np.f(...)."""
    if isinstance(node, ast.Call) and isinstance(node.func, ast.Attribute):
        return node.func.attr
    return None


def operands_of(node: ast.AST) -> list[ast.expr]:
    """Return [a, b] if a node is the call a.f(b) or np.f(a, b), and nothing for any other node."""
    if not (isinstance(node, ast.Call) and isinstance(node.func, ast.Attribute)):
        return []
    owner = node.func.value
    return node.args if name_of(owner) in ("np", "numpy") else [owner, *node.args]


def quoted_name(node: ast.AST) -> str | None:
    """Return the name in Q("name"), and None for any other node."""
    if not isinstance(node, ast.Call) or called_name(node) != "Q" or len(node.args) != 1:
        return None
    argument = node.args[0]
    if isinstance(argument, ast.Constant) and isinstance(argument.value, str):
        return argument.value
    return None


def name_of(node: ast.AST) -> str | None:
    """Return the name that a node is, bare or in Q()."""
    if isinstance(node, ast.Name):
        return node.id
    return quoted_name(node)
