"""Copy the values and functions that a formula names, so that nothing later can change them.

A function of the user's is copied together with the globals and enclosed variables that it reads.
Libraries are only referred to.
"""

import builtins
import io
import pickle
import sys
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass
from importlib import import_module
from types import CellType, CodeType, FunctionType, ModuleType, SimpleNamespace
from typing import Any, Self

import cloudpickle
import pandas as pd

from cc_survival.formulas.callers import is_library, is_library_module


@dataclass(frozen=True)
class Imported:
    """A module that a formula names. Modules themselves cannot be pickled."""

    name: str


class UserCode:
    """A value that holds the user's own functions, which `pickle` could only refer to by name.

    It is stored as bytecode, so only the version of Python that stored it can call it.
    """

    def __init__(self, value: object) -> None:
        self._value: object = value
        self._stored: bytes | None = None
        self._python = sys.version_info[:2]

    @property
    def value(self) -> Any:
        """The value itself."""
        if self._python != sys.version_info[:2]:
            version = "{}.{}".format(*self._python)
            raise ValueError(
                f"The formula calls a function of your own, which was stored by Python {version}. "
                f"To predict or fit again, open this fit with Python {version}."
            )
        if self._value is None and self._stored is not None:
            self._value = pickle.loads(self._stored)
        return self._value

    def __getstate__(self) -> dict[str, Any]:
        stored = self._stored or cloudpickle.dumps(self._value)
        return {"_value": None, "_stored": stored, "_python": self._python}

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return self


def thaw(frozen: Mapping[str, Any]) -> dict[str, Any]:
    """Return frozen values in the form that an expression can use."""
    return {name: _thawed(value) for name, value in frozen.items()}


def _thawed(value: object) -> Any:
    if isinstance(value, Imported):
        return import_module(value.name)
    return value.value if isinstance(value, UserCode) else value


def freeze(value: object) -> Any:
    """Return a copy of a value that later changes to the user's variables cannot reach."""
    return _Copier().freeze(value)


def without_unnamed_columns(
    frozen: Mapping[str, Any], named: Collection[str]
) -> dict[str, Any] | None:
    """Return frozen values whose frames keep only the columns that some code names.

    Those are the `named` ones, and any that the values' own functions name. It returns None if
    the values hold no frame. The caller must make sure that the results stay the same.
    """
    survey = _Copier()
    for value in thaw(frozen).values():
        survey.freeze(value)
    if not survey.met_a_frame:
        return None
    copier = _Copier(kept_columns={*named, *survey.words})
    return {name: copier.freeze(value) for name, value in thaw(frozen).items()}


class _Copier:
    """Makes deep copies that reach into functions, where `copy.deepcopy` stops.

    Attributes
    ----------
    words : set of str
        The names and text in the user's functions that were copied, and in their variables.
    met_a_frame : bool
        Whether some value held a DataFrame. If `kept_columns` are given, its copy has only those.
    """

    def __init__(self, kept_columns: Collection[str] | None = None) -> None:
        self.words: set[str] = set()
        self.met_a_frame = False
        self._kept_columns = kept_columns
        self._met_user_code = False
        self._functions: dict[FunctionType, FunctionType] = {}

    def freeze(self, value: object) -> Any:
        """Return a copy in the form that can be pickled."""
        if isinstance(value, ModuleType) and is_library_module(value):
            return Imported(value.__name__)
        self._met_user_code = False
        copied = self._copy(value)
        return UserCode(copied) if self._met_user_code else copied

    def _copy(self, value: object) -> Any:
        self.words.update(_texts_in(value))
        try:
            return _copy_by_pickling(value, self._substitute)
        except (pickle.PicklingError, TypeError, AttributeError):  # such as an open connection
            return value

    def _substitute(self, part: object) -> Any:
        """Return what takes the place of one part of a value, or None to copy it as usual."""
        if isinstance(part, FunctionType):
            if not is_library(part.__globals__.get("__name__"), part.__code__.co_filename):
                return self._copy_function(part)
            self._met_user_code |= "<" in part.__qualname__  # a lambda, or a nested function
            return part
        if isinstance(part, type):
            self._met_user_code |= part.__module__ == "__main__" or "<" in part.__qualname__
            return part
        if isinstance(part, ModuleType):
            self._met_user_code = True
            return part
        if isinstance(part, pd.DataFrame):
            self.met_a_frame = True
            if self._kept_columns is not None:
                return part.loc[:, part.columns.astype(str).isin(self._kept_columns)].copy()
        return None

    def _copy_function(self, function: FunctionType) -> FunctionType:
        """Copy a user's function, with the globals, enclosed variables and defaults it reads."""
        self._met_user_code = True
        if function in self._functions:  # it calls itself, or is named twice
            return self._functions[function]
        words = set(_words_in(function.__code__))
        self.words |= words
        copied_globals: dict[str, object] = {"__builtins__": builtins, "__name__": "__main__"}
        cells = tuple(CellType() for _ in function.__closure__ or ())
        copied = FunctionType(function.__code__, copied_globals, function.__name__, None, cells)
        self._functions[function] = copied
        for name in words & function.__globals__.keys():
            copied_globals[name] = self._copy_variable(function.__globals__[name], words)
        for cell, original in zip(cells, function.__closure__ or (), strict=True):
            if original != CellType():  # an enclosed variable may have no value yet
                cell.cell_contents = self._copy_variable(original.cell_contents, words)
        copied.__defaults__ = self._copy(function.__defaults__)
        copied.__kwdefaults__ = self._copy(function.__kwdefaults__)
        vars(copied).update(self._copy(vars(function)))
        return copied

    def _copy_variable(self, value: object, words: set[str]) -> Any:
        """Copy a function's variable. Of a user's module, that is the attributes that it names."""
        if not isinstance(value, ModuleType) or is_library_module(value):
            return self._copy(value)
        attributes = {name: vars(value)[name] for name in words & vars(value).keys()}
        return SimpleNamespace(**self._copy(attributes))


def _words_in(code: CodeType) -> Iterator[str]:
    """Yield the names and text of some code, and of the functions inside it."""
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _words_in(constant)
        else:
            yield from _texts_in(constant)


def _texts_in(value: object) -> list[str]:
    """Return a value if it is text, or the text among its items."""
    items = value if isinstance(value, list | tuple | frozenset) else [value]
    return [item for item in items if isinstance(item, str)]


def _copy_by_pickling(value: object, substitute: Callable[[Any], Any]) -> Any:
    """Return a deep copy in which `substitute` may replace any part."""
    substitutes: list[Any] = []

    class Writer(pickle.Pickler):
        def persistent_id(self, part: object) -> int | None:
            replacement = substitute(part)
            if replacement is None:
                return None
            substitutes.append(replacement)
            return len(substitutes) - 1

    class Reader(pickle.Unpickler):
        def persistent_load(self, position: int) -> Any:
            return substitutes[position]

    buffer = io.BytesIO()
    Writer(buffer).dump(value)
    return Reader(io.BytesIO(buffer.getvalue())).load()
