"""Stateful transforms such as bs() and center(), and what they learn from the labeled rows."""

from __future__ import annotations

import ast
import inspect
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import patsy

from ssinference.errors import DataError, listing, warn
from ssinference.formula.patsy_adapter import transform_class
from ssinference.formula.polynomials import poly
from ssinference.formula.splines import bs, numeric_column

_SPLINES = (bs, patsy.cr, patsy.cc)
_LEARNED = object()  # stands for an argument that is computed from the rows


def _transform_of(node: ast.AST, scope: Mapping[str, Any]) -> Any:
    """Return the stateful transform that a node calls, if it calls one."""
    if not (isinstance(node, ast.Call) and isinstance(node.func, ast.Name)):
        return None
    function = scope.get(node.func.id)
    return function if transform_class(function) else None


def _by_name(function: Any, args: Any, kwargs: Mapping[str, Any]) -> dict[str, Any]:
    """Name the arguments of a transform, and add the defaults."""
    bound = inspect.signature(transform_class(function).memorize_chunk).bind(None, *args, **kwargs)
    bound.apply_defaults()
    return {name: value for name, value in bound.arguments.items() if name != "self"}


def learn_transforms(
    code: str, scope: Mapping[str, Any], evaluate: Callable[[str, Mapping[str, Any]], Any]
) -> tuple[str, dict[str, Any]]:
    """Teach each stateful transform in some code, the innermost first.

    `evaluate` runs code on the labeled rows, with some more names. Returns code that calls the
    taught objects, and those by name.
    """
    tree, taught = ast.parse(code.strip(), mode="eval"), dict[str, Any]()
    for node in reversed(list(ast.walk(tree))):
        function = _transform_of(node, scope)
        if function is None or not isinstance(node, ast.Call):
            continue
        values = ast.Tuple(node.args, ast.Load())
        names: Any = [keyword.arg and ast.Constant(keyword.arg) for keyword in node.keywords]
        settings = ast.Dict(names, [keyword.value for keyword in node.keywords])
        args, kwargs = evaluate(ast.unparse(ast.Tuple([values, settings], ast.Load())), taught)
        if any(function is spline for spline in _SPLINES):
            args, kwargs = (), _without_outer_knots(function, args, kwargs, code)
        transform = transform_class(function)()
        transform.memorize_chunk(*args, **kwargs)
        transform.memorize_finish()
        name = f"_transform{len(taught)}_"
        taught[name] = transform
        node.func = ast.Attribute(ast.Name(name, ast.Load()), "transform", ast.Load())
    return ast.unparse(tree), taught


def _without_outer_knots(spline: Any, args: Any, kwargs: Any, code: str) -> dict[str, Any]:
    """Leave out the knots past a bound that is learned, as no labeled row bears on them."""
    given = _by_name(spline, args, kwargs)
    if given["knots"] is None:
        return given
    x, knots = numeric_column(given["x"], "a spline"), np.atleast_1d(given["knots"])
    beyond = np.greater if spline is bs else np.greater_equal  # only bs takes a knot on its bound
    outer = beyond(x.min(), knots) & (given["lower_bound"] is None)
    outer |= beyond(knots, x.max()) & (given["upper_bound"] is None)
    if not outer.any():
        return given
    # A natural spline needs an inner knot, and steps with none are a constant.
    if outer.all() and (spline is patsy.cr or given.get("degree") == 0):
        raise DataError(
            f"its labeled values run from {x.min():g} to {x.max():g}, and it needs a knot between"
        )
    warn(
        f"The term {code!r} leaves out the knots at {listing(knots[outer].tolist())}, since its "
        f"labeled values run from {x.min():g} to {x.max():g} and cannot show a bend there. Drop "
        "those knots, or label rows beyond them."
    )
    return given | {"knots": knots[~outer], "df": None}


def learns_knots(code: str, scope: Mapping[str, Any], columns: tuple[str, ...]) -> bool:
    """Tell whether some code has a spline or a polynomial whose basis the labeled rows choose."""

    def value(node: ast.expr) -> Any:
        names = {part.id for part in ast.walk(node) if isinstance(part, ast.Name)}
        if names & {*columns, "Q"}:
            return _LEARNED
        return eval(ast.unparse(node), dict(scope))

    for node in ast.walk(ast.parse(code.strip(), mode="eval")):
        function = _transform_of(node, scope)
        if not isinstance(node, ast.Call) or function not in (*_SPLINES, patsy.te, poly):
            continue
        kwargs: dict[str, Any] = {}
        for keyword in node.keywords:
            given = value(keyword.value)
            if given is _LEARNED and keyword.arg is None:
                return True
            kwargs |= {keyword.arg: given} if keyword.arg else given
        if function is poly:
            learned = not kwargs.get("raw")
        elif function is patsy.te:
            learned = _is_learned_constraint(kwargs.get("constraints"))
        elif any(isinstance(arg, ast.Starred) for arg in node.args):
            learned = True
        else:
            learned = _spline_learns(function, _by_name(function, map(value, node.args), kwargs))
        if learned:
            return True
    return False


def _is_learned_constraint(constraints: Any) -> bool:
    return constraints is _LEARNED or isinstance(constraints, str)


def _spline_learns(spline: Any, given: dict[str, Any]) -> bool:
    settings = [value for name, value in given.items() if name != "x"]
    if any(value is _LEARNED for value in settings):
        return True
    if given["lower_bound"] is None or given["upper_bound"] is None:
        return True
    if _is_learned_constraint(given.get("constraints")):
        return True
    if given["knots"] is not None:
        return False
    if spline is bs:
        return bool(given["df"] > given["degree"] + given["include_intercept"])
    return given["constraints"] is not None or given["df"] > (2 if spline is patsy.cr else 1)
