"""Pickling for what plain pickle refuses: modules, patsy's transforms, the caller's functions."""

from __future__ import annotations

import importlib
import pickle
from collections.abc import Mapping
from types import ModuleType
from typing import Any, NoReturn

from ssinference.errors import DataError


class Portable:
    """A value that survives pickling if it can, and otherwise explains itself when used."""

    def __init__(self, name: str, value: Any) -> None:
        self.name = name
        self.value = value

    def __reduce__(self) -> tuple[Any, ...]:
        value = self.value
        if isinstance(value, ModuleType):
            return _restore, (self.name, "module", value.__name__)
        try:
            if _is_from_patsy(value):
                # patsy forbids pickling its objects, though their state is plain arrays.
                class_and_state = (type(value), vars(value))
                return _restore, (self.name, "state", _dumps(class_and_state))
            return _restore, (self.name, "value", _dumps(value))
        except Exception as error:
            return Portable, (self.name, _Lost(self.name, str(error)))


def unwrapped(scope: Mapping[str, Portable]) -> dict[str, Any]:
    """Return the values themselves, by name."""
    return {name: portable.value for name, portable in scope.items()}


class _Lost:
    """Stands for a function that could not be pickled, and says so when it is called."""

    def __init__(self, name: str, cause: str) -> None:
        self.message = (
            f"{name!r} did not survive pickling ({cause}). Define it at the top level of a module "
            "that can be imported, or pip install cloudpickle, and fit again."
        )

    def __call__(self, *args: Any, **kwargs: Any) -> NoReturn:
        raise DataError(self.message)


def _is_from_patsy(value: Any) -> bool:
    return any(base.__module__.startswith("patsy.") for base in type(value).__mro__)


def _dumps(value: Any) -> bytes:
    try:
        pickler = importlib.import_module("cloudpickle")
    except ImportError:
        pickler = pickle
    return bytes(pickler.dumps(value))


def _restore(name: str, form: str, payload: Any) -> Portable:
    value: Any
    try:
        value = importlib.import_module(payload) if form == "module" else pickle.loads(payload)
    except Exception as error:
        return Portable(name, _Lost(name, str(error)))
    if form == "state":
        cls, state = value
        value = object.__new__(cls)
        vars(value).update(state)
    return Portable(name, value)
