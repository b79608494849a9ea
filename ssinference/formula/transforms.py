"""Stateful transforms, such as bs() and center(), which learn from the labeled rows.

A basis that is learned so is harmless in a working regression. In a response it would change the
estimand with every sample, so such a basis must also be recognised from its code alone.
"""

from __future__ import annotations

import ast
import inspect
import math
import numbers
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np
import patsy

from ssinference.errors import DataError, listing, warn
from ssinference.formula.bases import bs, numeric_column, poly
from ssinference.formula.limits import require_small_basis
from ssinference.formula.patsy_adapter import transform_class
from ssinference.formula.syntax import called_name, calls_in, parse_code

_SPLINES = (bs, patsy.cr, patsy.cc)
BASES = (*_SPLINES, patsy.te, poly)


def called_transform(call: ast.Call, scope: Mapping[str, Any]) -> Any:
    """Return the stateful transform that is called, or None for any other function."""
    name = called_name(call)
    if name is None:
        return None
    function = scope.get(name)
    return function if transform_class(function) else None


def _named_arguments(
    transform: Any, args: Iterable[Any], kwargs: Mapping[str, Any]
) -> dict[str, Any]:
    """Name the arguments of a transform, and add the defaults."""
    signature = inspect.signature(transform_class(transform).memorize_chunk)
    bound = signature.bind(None, *args, **kwargs)  # None stands for self
    bound.apply_defaults()
    return {name: value for name, value in bound.arguments.items() if name != "self"}


# Teaching the transforms.


def learn_transforms(
    code: str, scope: Mapping[str, Any], evaluate: Callable[[str, Mapping[str, Any]], Any]
) -> tuple[str, dict[str, Any]]:
    """Teach each stateful transform in some code, the innermost first.

    `evaluate` runs code on the labeled rows, with some more names. Returns code that calls the
    taught objects, and those by name: `bs(x, 4)` becomes `_transform0_.transform(x, 4)`.
    """
    tree = parse_code(code)
    taught: dict[str, Any] = {}
    for call in reversed(calls_in(tree)):
        function = called_transform(call, scope)
        if function is None:
            continue
        args, kwargs = evaluate(_code_of_arguments(call), taught)
        if any(function is spline for spline in _SPLINES):
            arguments = _named_arguments(function, args, kwargs)
            require_small_basis(_spline_width(arguments), np.size(arguments["x"]))
            args = ()
            kwargs = _without_outer_knots(function, arguments, code)
        elif function is patsy.te:
            widths = [np.size(basis) // len(basis) for basis in args]
            require_small_basis(math.prod(widths), len(args[0]))
        transform = transform_class(function)()
        transform.memorize_chunk(*args, **kwargs)
        transform.memorize_finish()
        name = f"_transform{len(taught)}_"
        taught[name] = transform
        call.func = ast.Attribute(ast.Name(name, ast.Load()), "transform", ast.Load())
    return ast.unparse(tree), taught


def _code_of_arguments(call: ast.Call) -> str:
    """Return the code `((x,), {"df": 4})` for the call `f(x, df=4)`."""
    args = ast.Tuple(call.args, ast.Load())
    kwargs = ast.Dict(keys=[], values=[])
    for keyword in call.keywords:
        # `**settings` has no name in a call, and no key in a dict.
        kwargs.keys.append(ast.Constant(keyword.arg) if keyword.arg else None)
        kwargs.values.append(keyword.value)
    return ast.unparse(ast.Tuple([args, kwargs], ast.Load()))


def _spline_width(arguments: Mapping[str, Any]) -> float:
    """Return about how many columns a spline will have. It refuses bad arguments itself."""
    df = arguments["df"]
    if isinstance(df, numbers.Real):
        return float(df)
    degree = arguments.get("degree")
    return np.size(arguments["knots"]) + (float(degree) if isinstance(degree, numbers.Real) else 0)


def _without_outer_knots(spline: Any, arguments: dict[str, Any], code: str) -> dict[str, Any]:
    """Leave out the knots past a bound that is learned, as no labeled row bears on them."""
    if arguments["knots"] is None:
        return arguments
    x = numeric_column(arguments["x"], "a spline")
    knots = np.atleast_1d(arguments["knots"])
    exceeds = np.greater if spline is bs else np.greater_equal  # only bs takes a knot on its bound
    below = exceeds(x.min(), knots)
    above = exceeds(knots, x.max())
    outer = np.zeros(knots.shape, dtype=bool)
    if arguments["lower_bound"] is None:
        outer |= below
    if arguments["upper_bound"] is None:
        outer |= above
    if not outer.any():
        return arguments
    # A natural spline needs an inner knot, and steps with none are a constant.
    needs_knot = spline is patsy.cr or arguments.get("degree") == 0
    if needs_knot and outer.all():
        raise DataError(
            f"its labeled values run from {x.min():g} to {x.max():g}, and it needs a knot between"
        )
    warn(
        f"The term {code!r} leaves out the knots at {listing(knots[outer].tolist())}, since its "
        f"labeled values run from {x.min():g} to {x.max():g} and cannot show a bend there. Drop "
        "those knots, or label rows beyond them."
    )
    return arguments | {"knots": knots[~outer], "df": None}


# Telling from the code alone whether a basis depends on the labeled rows.

_FROM_ROWS = object()  # stands for an argument that is computed from the rows


def has_learned_basis(code: str, scope: Mapping[str, Any], columns: tuple[str, ...]) -> bool:
    """Tell whether some code has a spline or a polynomial whose basis the labeled rows choose."""
    return any(_call_learns(call, scope, columns) for call in calls_in(parse_code(code)))


def _call_learns(call: ast.Call, scope: Mapping[str, Any], columns: tuple[str, ...]) -> bool:
    function = called_transform(call, scope)
    if function not in BASES:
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
    return _spline_learns(function, _named_arguments(function, args, kwargs))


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
