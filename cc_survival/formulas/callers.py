"""Find the user's own code on the call stack, and tell it from a library's."""

import inspect
import os
import site
import sysconfig
from functools import cache
from types import FrameType, ModuleType
from typing import Any

_PACKAGE = __name__.partition(".")[0]
# These call `fit` for the user. They are libraries even when installed from a checkout.
_CALLING_LIBRARIES = (_PACKAGE, "dask", "distributed", "joblib", "lifelines", "pandas", "sklearn")


@cache
def _library_folders() -> tuple[str, ...]:
    paths = sysconfig.get_paths()
    folders = [paths[name] for name in ("stdlib", "platstdlib", "purelib", "platlib")]
    folders += [*site.getsitepackages(), site.getusersitepackages()]
    return tuple(os.path.join(os.path.realpath(folder), "") for folder in folders)


@cache
def is_library(module_name: str | None, filename: str | None) -> bool:
    """Tell whether code is part of Python or of an installed package."""
    if (module_name or "").partition(".")[0] in _CALLING_LIBRARIES:
        return True
    if filename is None or filename.startswith("<frozen"):
        return True
    return os.path.realpath(filename).startswith(_library_folders())


def is_library_module(value: object) -> bool:
    """Tell whether a value is a module of Python or of an installed package."""
    if not isinstance(value, ModuleType):
        return False
    folder = next(iter(getattr(value, "__path__", ())), None)
    return is_library(value.__name__, getattr(value, "__file__", None) or folder)


def callers_names(formula: str) -> dict[str, Any]:
    """Return the variables of the nearest frame of the user's own code, or none if there is none.

    In a worker thread or process, every frame may belong to a library.
    """
    frame = inspect.currentframe()
    while frame is not None and not _is_users(frame, formula):
        frame = frame.f_back
    return {} if frame is None else {**frame.f_globals, **frame.f_locals}


def _is_users(frame: FrameType, formula: str) -> bool:
    """Tell whether a frame of the call stack is running the user's code."""
    module_name = frame.f_globals.get("__name__") or ""
    if module_name.partition(".")[0] in _CALLING_LIBRARIES:
        return False
    if not is_library(module_name, frame.f_code.co_filename):
        return True
    # The user may have installed their own code. Unlike a library, it holds the formula or
    # imports this package.
    wrote_formula = formula in frame.f_code.co_consts
    return wrote_formula or any(map(_is_from_this_package, list(frame.f_globals.values())))


def _is_from_this_package(value: object) -> bool:
    if isinstance(value, ModuleType):
        module_name = value.__name__
    elif inspect.isclass(value) or inspect.isfunction(value):
        module_name = value.__module__
    else:
        return False
    return str(module_name).partition(".")[0] == _PACKAGE
