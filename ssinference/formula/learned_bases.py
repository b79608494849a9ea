"""Telling, from its code alone, whether a spline or a polynomial depends on the labeled rows.

Such a basis is harmless in a working regression. In a response it would change the estimand with
every sample.
"""

from __future__ import annotations

import ast
from collections.abc import Mapping
from typing import Any

import patsy

from ssinference.formula.polynomials import poly
from ssinference.formula.splines import bs
from ssinference.formula.syntax import parse_code
from ssinference.formula.transforms import SPLINES, called_transform, named_arguments

_FROM_ROWS = object()  # stands for an argument that is computed from the rows


def has_learned_basis(code: str, scope: Mapping[str, Any], columns: tuple[str, ...]) -> bool:
    """Tell whether some code has a spline or a polynomial whose basis the labeled rows choose."""
    calls = [node for node in ast.walk(parse_code(code)) if isinstance(node, ast.Call)]
    return any(_call_learns(call, scope, columns) for call in calls)


def _call_learns(call: ast.Call, scope: Mapping[str, Any], columns: tuple[str, ...]) -> bool:
    function = called_transform(call, scope)
    if function not in (*SPLINES, patsy.te, poly):
        return False
    kwargs: dict[str, Any] = {}
    for keyword in call.keywords:
        value = _value_of(keyword.value, scope, columns)
        if keyword.arg is not None:
            kwargs[keyword.arg] = value
        elif value is _FROM_ROWS:  # as `**settings`, which may hold anything
            return True
        else:
            kwargs |= value
    if function is poly:
        return not kwargs.get("raw")
    if function is patsy.te:
        return _is_learned_constraint(kwargs.get("constraints"))
    if any(isinstance(arg, ast.Starred) for arg in call.args):
        return True
    args = [_value_of(arg, scope, columns) for arg in call.args]
    return _spline_learns(function, named_arguments(function, args, kwargs))


def _value_of(argument: ast.expr, scope: Mapping[str, Any], columns: tuple[str, ...]) -> Any:
    names = {node.id for node in ast.walk(argument) if isinstance(node, ast.Name)}
    if "Q" in names or not names.isdisjoint(columns):
        return _FROM_ROWS
    return eval(ast.unparse(argument), dict(scope))


def _is_learned_constraint(constraints: Any) -> bool:
    # The one string that patsy takes is "center", which centres on the labeled rows.
    return constraints is _FROM_ROWS or isinstance(constraints, str)


def _spline_learns(spline: Any, arguments: dict[str, Any]) -> bool:
    settings = [value for name, value in arguments.items() if name != "x"]
    if any(value is _FROM_ROWS for value in settings):
        return True
    if arguments["lower_bound"] is None or arguments["upper_bound"] is None:
        return True
    if _is_learned_constraint(arguments.get("constraints")):
        return True
    if arguments["knots"] is not None:
        return False
    # What is left is whether df calls for inner knots, which would be the labeled quantiles.
    if spline is bs:
        df_without_knots = arguments["degree"] + arguments["include_intercept"]
    elif arguments["constraints"] is not None:
        return True
    else:
        df_without_knots = 2 if spline is patsy.cr else 1
    return bool(arguments["df"] > df_without_knots)
