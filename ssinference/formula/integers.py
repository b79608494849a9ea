"""Integer arithmetic inside terms that neither loses digits nor overflows.

Floats merge integers past 2**53 and have no bitwise operators, while numpy's integers wrap round
at 2**63 and divide by zero in silence. So a term's code is rewritten to send each operator and call
through the functions here, which take whichever type gives the right answer.
"""

from __future__ import annotations

import ast
import contextlib
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from ssinference.tables.columns import EXACT_FLOATS

MODULE = "_integers_"  # this module's name in rewritten code

_BITWISE = (ast.BitAnd, ast.BitOr, ast.BitXor, ast.LShift, ast.RShift, ast.Invert)
_OPERATORS = {
    **{"Add": "add", "Sub": "sub", "Mult": "mul", "Div": "truediv", "Pow": "pow", "USub": "neg"},
    **{"FloorDiv": "floordiv", "Mod": "mod", "LShift": "lshift", "RShift": "rshift"},
    **{"BitAnd": "and_", "BitOr": "or_", "BitXor": "xor", "Invert": "invert"},
}
_SEE_INTEGERS = ("astype", "map", "apply")  # methods to which 7 and 7.0 may differ
_BY_DIGITS = ("mod", "fmod", "divmod", "remainder", "floor_divide", "floordiv", "isin", "eq", "ne")
_INTEGER_UFUNCS = ("bitwise_", "invert", "left_shift", "right_shift", "gcd", "lcm")
_FAILURES = (ArithmeticError, AttributeError, IndexError, TypeError, ValueError)
_LIMIT = 2.0**63 * (1 - 1e-9)


def is_bitwise(tree: ast.AST) -> bool:
    """Tell whether code has an operation that only integers have."""
    return any(
        isinstance(node, _BITWISE)
        or (isinstance(node, ast.Attribute) and node.attr.startswith(_INTEGER_UFUNCS))
        for node in ast.walk(tree)
    )


def needs_every_digit(tree: ast.AST) -> bool:
    """Tell whether code has an operation whose result turns on an integer's last digit."""
    return is_bitwise(tree) or any(
        isinstance(node, ast.Mod | ast.FloorDiv | ast.Eq | ast.NotEq)
        or getattr(node, "attr", "") in (*_BY_DIGITS, *_SEE_INTEGERS)
        or getattr(node, "id", "") == "divmod"
        for node in ast.walk(tree)
    )


class _Rewriter(ast.NodeTransformer):
    def _through(self, helper: str, *args: ast.expr | str, keywords: Any = ()) -> ast.Call:
        function = ast.Attribute(ast.Name(MODULE, ast.Load()), helper, ast.Load())
        values = [ast.Constant(arg) if isinstance(arg, str) else arg for arg in args]
        return ast.Call(function, values, list(keywords))

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        self.generic_visit(node)
        name = _OPERATORS.get(type(node.op).__name__)
        return self._through("operate", name, node.left, node.right) if name else node

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.AST:
        self.generic_visit(node)
        name = _OPERATORS.get(type(node.op).__name__)
        return self._through("operate", name, node.operand) if name else node

    def visit_Subscript(self, node: ast.Subscript) -> ast.AST:
        self.generic_visit(node)
        if any(isinstance(part, ast.Slice) for part in ast.walk(node.slice)):
            return node
        return self._through("operate", "getitem", node.value, node.slice)

    def visit_Call(self, node: ast.Call) -> ast.AST:
        self.generic_visit(node)
        function = node.func
        if isinstance(function, ast.Attribute):
            owner, name = function.value, function.attr
            return self._through("call_method", owner, name, *node.args, keywords=node.keywords)
        if isinstance(function, ast.Name) and function.id in ("Q", "I", "C"):
            return node
        return self._through("call", function, *node.args, keywords=node.keywords)


def rewritten(code: str) -> str:
    """Return code whose operators and calls go through this module."""
    return ast.unparse(_Rewriter().visit(ast.parse(code.strip(), mode="eval")))


def as_integers(values: Any) -> Any:
    """Return an array of floats as integers if it is surely that, and anything else as it is."""
    if _kind(values) != "f" or not (np.abs(values) <= EXACT_FLOATS).all():
        return values
    whole = values.astype(np.int64)
    return whole if (whole == values).all() else values


def _kind(values: Any) -> str:
    """Return "i" for an array of integers of any size, and "f" for one of floats."""
    if not isinstance(values, np.ndarray | pd.Series) or not isinstance(values.dtype, np.dtype):
        return ""
    if values.dtype.kind == "O":
        return "i" if pd.api.types.infer_dtype(values, skipna=False) == "integer" else ""
    return values.dtype.kind.replace("u", "i")


def _cast(args: Any, dtype: type) -> list[Any]:
    return [arg.astype(dtype) if _kind(arg) == "i" else arg for arg in args]


def _narrowed(values: Any) -> Any:
    """Return Python's integers as numpy's if they fit, since few functions take the former."""
    if _kind(values) == "i" and values.dtype.kind == "O" and len(values):
        for dtype in (np.int64, np.uint64):
            if np.iinfo(dtype).min <= values.min() and values.max() <= np.iinfo(dtype).max:
                return values.astype(dtype)
    return values


def _is_large(values: Any) -> bool:
    """Tell whether an array has numbers that floats may not tell from their neighbours."""
    return bool(
        _kind(values) in ("i", "f") and (np.abs(values.astype(float)) >= EXACT_FLOATS).any()
    )


def _on_integers(operation: Callable[..., Any], args: Any) -> Any:
    """Apply one operator to integers, and check it on floats for overflow and division by zero."""
    rough = operation(*_cast(args, float))
    if _kind(rough) != "f" or not np.isfinite(rough).all():
        return rough
    small = (np.abs(rough) < _LIMIT).all()
    try:
        return operation(*(args if small else _cast(args, object)))  # Python's have no limit
    except _FAILURES:  # a negative power, say
        return rough


def _on_large_integers(function: Callable[..., Any], args: Any) -> Any:
    """Apply a function, whose steps are hidden from us, to integers that floats would merge.

    It is tried on the nearest numbers that both types hold. If the types disagree there, integers
    overflow within it.
    """
    args = [_narrowed(arg) for arg in args]
    floats = _cast(args, float)
    try:
        rough = function(*floats)
    except _FAILURES:
        return function(*args)
    if _kind(rough) not in ("i", "f"):
        return function(*args)
    with contextlib.suppress(*_FAILURES):
        nearest = [
            f.astype(np.uint64 if a.dtype.kind == "u" else np.int64) if f is not a else a
            for f, a in zip(floats, args, strict=True)
        ]
        if np.allclose(function(*nearest), rough, rtol=1e-9, atol=0):
            result = function(*args)
            if _kind(result) == "i" or not _is_large(result):  # signed with unsigned gives floats
                return result
    with contextlib.suppress(*_FAILURES):
        return function(*_cast(args, object))
    return rough


def _on_floats(function: Callable[..., Any], args: Any) -> Any:
    """Apply a function to floats, or to the same numbers as integers if it takes only those."""
    try:
        return function(*_cast(args, float))
    except _FAILURES:
        whole = [as_integers(arg) for arg in args]
        if not any(_kind(arg) == "i" for arg in whole):
            raise
    return function(*whole)


def operate(name: str, *operands: Any) -> Any:
    """Apply the operator of this name."""
    function = getattr(operator, name)
    if name == "lshift":  # floats cannot check a shift, but they can check a product
        return operate("mul", as_integers(operands[0]), operate("pow", 2, as_integers(operands[1])))
    if name in ("and_", "or_", "xor", "invert", "rshift", "getitem"):
        first = operands[0] if name == "getitem" else as_integers(operands[0])
        return function(first, *map(as_integers, operands[1:]))
    if any(_kind(operand) == "i" for operand in operands):
        return _on_integers(function, operands)
    return function(*operands)


def call(function: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
    """Call a function, on floats where they hold every digit: inside it nothing checks overflow."""

    def applied(*values: Any) -> Any:
        return function(*values, **kwargs)

    integers = [arg for arg in args if _kind(arg) == "i"]
    if not any(map(_is_large, integers)):
        result = _on_floats(applied, args)
        if not (integers and _is_large(result)):
            return result
    return _on_large_integers(applied, args)


def call_method(owner: Any, name: str, /, *args: Any, **kwargs: Any) -> Any:
    """Call a method, or a function of a module."""
    if name in _SEE_INTEGERS:
        return getattr(owner, name)(*args, **kwargs)
    return call(lambda first, *others: getattr(first, name)(*others, **kwargs), owner, *args)
