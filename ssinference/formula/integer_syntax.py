"""Finding the code that needs exact integers, and rewriting it to compute through `integers`."""

from __future__ import annotations

import ast
from collections.abc import Iterable

from ssinference.formula.integers import INTEGER_AWARE_METHODS
from ssinference.formula.syntax import called_name, parse_code

MODULE = "_integers_"  # the name of the module `integers` in rewritten code

# Each operator's function in the standard module `operator`.
_OPERATOR_NAMES: dict[type, str] = {
    ast.Add: "add",
    ast.Sub: "sub",
    ast.Mult: "mul",
    ast.Div: "truediv",
    ast.FloorDiv: "floordiv",
    ast.Mod: "mod",
    ast.Pow: "pow",
    ast.USub: "neg",
    ast.LShift: "lshift",
    ast.RShift: "rshift",
    ast.BitAnd: "and_",
    ast.BitOr: "or_",
    ast.BitXor: "xor",
    ast.Invert: "invert",
}
_BITWISE_OPERATORS = (ast.BitAnd, ast.BitOr, ast.BitXor, ast.LShift, ast.RShift, ast.Invert)
_INTEGER_UFUNC_PREFIXES = ("bitwise_", "invert", "left_shift", "right_shift", "gcd", "lcm")
_LAST_DIGIT_OPERATORS = (ast.Mod, ast.FloorDiv, ast.Eq, ast.NotEq)
_LAST_DIGIT_METHODS = (
    "mod",
    "fmod",
    "divmod",
    "remainder",
    "floor_divide",
    "floordiv",
    "isin",
    "eq",
    "ne",
    *INTEGER_AWARE_METHODS,
)


def is_bitwise(tree: ast.AST) -> bool:
    """Tell whether code has an operation that only integers have."""
    return any(map(_is_bitwise, ast.walk(tree)))


def _is_bitwise(node: ast.AST) -> bool:
    if isinstance(node, ast.Attribute):
        return node.attr.startswith(_INTEGER_UFUNC_PREFIXES)
    return isinstance(node, _BITWISE_OPERATORS)


def needs_every_digit(tree: ast.AST) -> bool:
    """Tell whether code has an operation whose result turns on an integer's last digit."""
    return is_bitwise(tree) or any(map(_reads_last_digit, ast.walk(tree)))


def _reads_last_digit(node: ast.AST) -> bool:
    if isinstance(node, ast.Attribute):
        return node.attr in _LAST_DIGIT_METHODS
    if isinstance(node, ast.Name):
        return node.id == "divmod"
    return isinstance(node, _LAST_DIGIT_OPERATORS)


def rewritten(code: str) -> str:
    """Return code whose operators and calls go through `integers`.

    So `np.abs(x % 2)` becomes `_integers_.call_method(np, "abs", _integers_.operate("mod", x, 2))`.
    """
    return ast.unparse(_Rewriter().visit(parse_code(code)))


class _Rewriter(ast.NodeTransformer):
    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        self.generic_visit(node)
        name = _OPERATOR_NAMES.get(type(node.op))
        if name is None:
            return node
        return _call_of("operate", [ast.Constant(name), node.left, node.right])

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.AST:
        self.generic_visit(node)
        name = _OPERATOR_NAMES.get(type(node.op))
        if name is None:
            return node
        return _call_of("operate", [ast.Constant(name), node.operand])

    def visit_Subscript(self, node: ast.Subscript) -> ast.AST:
        self.generic_visit(node)
        # A slice such as 1:3 cannot be written as an argument.
        if any(isinstance(part, ast.Slice) for part in ast.walk(node.slice)):
            return node
        return _call_of("operate", [ast.Constant("getitem"), node.value, node.slice])

    def visit_Call(self, node: ast.Call) -> ast.AST:
        self.generic_visit(node)
        if called_name(node) in ("Q", "I", "C"):  # these compute nothing
            return node
        function = node.func
        if isinstance(function, ast.Attribute):
            args = [function.value, ast.Constant(function.attr), *node.args]
            return _call_of("call_method", args, node.keywords)
        return _call_of("call", [function, *node.args], node.keywords)


def _call_of(name: str, args: list[ast.expr], keywords: Iterable[ast.keyword] = ()) -> ast.Call:
    """Return a call of the function of this name in `integers`."""
    function = ast.Attribute(ast.Name(MODULE, ast.Load()), name, ast.Load())
    return ast.Call(function, args, list(keywords))
