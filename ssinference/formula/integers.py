"""Integer arithmetic inside terms that neither loses digits nor overflows.

Floats merge integers past 2**53 and have no bitwise operators, while numpy's integers wrap round
at 2**63 and divide by zero in silence. So a term that needs exact integers is rewritten to send
each operator and call through the functions here, which take whichever type gives the right answer.
"""

from __future__ import annotations

import ast
import contextlib
import operator
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ssinference.formula.syntax import called_name, parse_code
from ssinference.io.readers.base import EXACT_IN_FLOAT

# Finding the code that needs exact integers.

_INTEGER_AWARE_METHODS = ("astype", "map", "apply")  # methods to which 7 and 7.0 may differ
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
    *_INTEGER_AWARE_METHODS,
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


# Rewriting it.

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


def rewritten(code: str) -> str:
    """Return code whose operators and calls go through `integers`.

    So `np.abs(x % 2)` becomes `_integers_.call_method(np, "abs", _integers_.operate("mod", x, 2))`.
    """
    return ast.unparse(_Rewriter().visit(parse_code(code)))


class _Rewriter(ast.NodeTransformer):
    def visit_BinOp(self, node: ast.BinOp | ast.UnaryOp) -> ast.AST:
        self.generic_visit(node)
        name = _OPERATOR_NAMES.get(type(node.op))
        if name is None:
            return node
        operands = [node.left, node.right] if isinstance(node, ast.BinOp) else [node.operand]
        return _call_of("operate", [ast.Constant(name), *operands])

    visit_UnaryOp = visit_BinOp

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


# The arithmetic. Rewritten code calls `operate`, `call` and `call_method` by name.

_FAILURES = (ArithmeticError, AttributeError, IndexError, TypeError, ValueError)
_INT64_LIMIT = 2.0**63 * (1 - 1e-9)  # with room for the rounding of a result in floats


def operate(name: str, *operands: Any) -> Any:
    """Apply the operator of this name."""
    function = getattr(operator, name)
    if name == "lshift":  # floats cannot check a shift, but they can check a product
        value, places = map(as_integers, operands)
        return operate("mul", value, operate("pow", 2, places))
    if name == "getitem":
        container, index = operands
        return container[as_integers(index)]
    if name in ("and_", "or_", "xor", "invert", "rshift"):
        return function(*map(as_integers, operands))
    if any(map(_holds_integers, operands)):
        return _operate_on_integers(function, operands)
    return function(*operands)


def call(function: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
    """Call a function, on floats where they hold every digit: inside it nothing checks overflow."""

    def with_keywords(*values: Any) -> Any:
        return function(*values, **kwargs)

    integer_args = [arg for arg in args if _holds_integers(arg)]
    if any(map(_is_large, integer_args)):
        return _call_on_large_integers(with_keywords, args)
    result = _call_on_floats(with_keywords, args)
    if integer_args and _is_large(result):
        return _call_on_large_integers(with_keywords, args)
    return result


def call_method(owner: Any, name: str, /, *args: Any, **kwargs: Any) -> Any:
    """Call a method, or a function of a module."""

    def method(instance: Any, *values: Any) -> Any:
        return getattr(instance, name)(*values, **kwargs)

    if name in _INTEGER_AWARE_METHODS:
        return method(owner, *args)
    return call(method, owner, *args)


def as_integers(values: Any) -> Any:
    """Return an array of floats as integers if it is surely that, and anything else as it is."""
    if not _holds_floats(values) or not (np.abs(values) <= EXACT_IN_FLOAT).all():
        return values
    integers = values.astype(np.int64)
    return integers if (integers == values).all() else values


def _operate_on_integers(operation: Callable[..., Any], operands: Sequence[Any]) -> Any:
    """Apply one operator to integers, and check it on floats for overflow and division by zero."""
    approximate = operation(*_cast_integers(operands, float))
    if not _holds_floats(approximate) or not np.isfinite(approximate).all():
        return approximate
    if not (np.abs(approximate) < _INT64_LIMIT).all():
        operands = _cast_integers(operands, object)  # Python's integers have no limit
    try:
        return operation(*operands)
    except _FAILURES:  # a negative power, say
        return approximate


def _call_on_floats(function: Callable[..., Any], args: Sequence[Any]) -> Any:
    """Apply a function to floats, or to the same numbers as integers if it takes only those."""
    try:
        return function(*_cast_integers(args, float))
    except _FAILURES:
        args = [as_integers(arg) for arg in args]
        if not any(map(_holds_integers, args)):
            raise
    return function(*args)


def _call_on_large_integers(function: Callable[..., Any], args: Sequence[Any]) -> Any:
    """Apply a function, whose steps are hidden from us, to integers that floats would merge.

    It is tried on the nearest numbers that both types hold. If the types disagree there, integers
    overflow within it. Then Python's integers are tried, and floats are the last resort.
    """
    args = [_narrowed(arg) for arg in args]
    floats = _cast_integers(args, float)
    try:
        approximate = function(*floats)
    except _FAILURES:
        return function(*args)
    if not _holds_numbers(approximate):
        return function(*args)
    with contextlib.suppress(*_FAILURES):
        on_nearest = function(*map(_rounded_as_floats, args))
        if np.allclose(on_nearest, approximate, rtol=1e-9, atol=0):
            result = function(*args)
            # Signed with unsigned integers gives floats, which may have lost digits.
            if _holds_integers(result) or not _is_large(result):
                return result
    with contextlib.suppress(*_FAILURES):
        return function(*_cast_integers(args, object))
    return approximate


def _dtype_kind(values: Any) -> str | None:
    """Return numpy's letter for the type of an array or a Series, and None for anything else."""
    if isinstance(values, np.ndarray | pd.Series) and isinstance(values.dtype, np.dtype):
        return values.dtype.kind
    return None


def _holds_integers(values: Any) -> bool:
    """Tell whether something is an array of integers, numpy's or Python's."""
    kind = _dtype_kind(values)
    if kind == "O":
        return bool(pd.api.types.infer_dtype(values, skipna=False) == "integer")
    return kind in ("i", "u")


def _holds_floats(values: Any) -> bool:
    return _dtype_kind(values) == "f"


def _holds_numbers(values: Any) -> bool:
    return _holds_floats(values) or _holds_integers(values)


def _is_large(values: Any) -> bool:
    """Tell whether an array has numbers that floats may not tell from their neighbours."""
    if not _holds_numbers(values):
        return False
    return bool((np.abs(values.astype(float)) >= EXACT_IN_FLOAT).any())


def _cast_integers(args: Sequence[Any], dtype: type) -> list[Any]:
    """Give another type to those arguments that are arrays of integers."""
    return [arg.astype(dtype) if _holds_integers(arg) else arg for arg in args]


def _rounded_as_floats(values: Any) -> Any:
    """Move an array of integers to the nearest integers that floats hold too."""
    if not _holds_integers(values):
        return values
    dtype = np.uint64 if values.dtype.kind == "u" else np.int64
    return values.astype(float).astype(dtype)


def _narrowed(values: Any) -> Any:
    """Return Python's integers as numpy's if they fit, since few functions take the former."""
    if _dtype_kind(values) != "O" or not _holds_integers(values) or not len(values):
        return values
    for dtype in (np.int64, np.uint64):
        limits = np.iinfo(dtype)
        if limits.min <= values.min() and values.max() <= limits.max:
            return values.astype(dtype)
    return values
