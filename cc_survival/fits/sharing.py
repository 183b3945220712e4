"""Keep the fits to many imputations in little more memory than one takes.

They have the same people, weights and risk sets, and nearly the same covariates. So each later fit
refers to the first one's arrays wherever its own are equal, and forgets what it can work out again.
"""

from collections.abc import Iterator
from functools import cached_property, partial
from types import MethodType
from typing import Any

import numpy as np
import pandas as pd

from cc_survival._arrays import PatchedMatrix, SharableMatrix
from cc_survival.fits.fit import Fit
from cc_survival.formulas.covariates import Covariates
from cc_survival.formulas.terms import Formula
from cc_survival.models.cox.partial_likelihood import PartialLikelihood

_PACKAGE = __name__.partition(".")[0]
# These cached properties are kept: they are small, and take a pass over the rows to make.
_KEPT_CACHES = ("reliability", "bread")


def _is_package_object(value: object) -> bool:
    """Tell whether a value is an instance, with attributes, of one of this package's classes."""
    return type(value).__module__.startswith(_PACKAGE) and hasattr(value, "__dict__")


def _children(value: object) -> list[object]:
    """Return what a container, a bound function or one of this package's objects refers to."""
    if isinstance(value, list | tuple):
        return list(value)
    if isinstance(value, dict):
        return list(value.values())
    if isinstance(value, partial):
        return [value.func, *value.args]
    if isinstance(value, MethodType):
        return [value.__self__]
    return list(vars(value).values()) if _is_package_object(value) else []


def objects_within(root: object) -> Iterator[Any]:
    """Yield each of this package's objects that can be reached from a `root`, once."""
    seen: dict[int, object] = {}
    pending = [root]
    while pending:
        value = pending.pop()
        if id(value) not in seen:
            seen[id(value)] = value  # kept, so that its id is not used again
            if _is_package_object(value):
                yield value
            pending += _children(value)


def forget_large_caches(fit: Fit) -> None:
    """Drop what a fit's parts have worked out and can work out again."""
    for part in objects_within(fit):
        if isinstance(part, PartialLikelihood):
            part.forget_terms()
        for name in list(vars(part)):
            is_cache = isinstance(getattr(type(part), name, None), cached_property)
            if is_cache and name not in _KEPT_CACHES:
                del vars(part)[name]


def share_with(fit: Fit, first: Fit) -> None:
    """Make a fit refer to the `first` one's parts wherever its own are equal."""
    forget_large_caches(fit)
    _Sharing().merged(fit, first)


class _Sharing:
    """Walks two fits of the same shape side by side."""

    def __init__(self) -> None:
        # From a value's id to the value, kept so that its id is not used again, and its result.
        self._done: dict[int, tuple[object, object]] = {}

    def merged(self, value: object, first: object) -> Any:
        """Return `first` if `value` equals it, and else `value` with its equal parts shared."""
        if value is first or type(value) is not type(first):
            return value
        if id(value) not in self._done:
            self._done[id(value)] = value, value  # in case it refers to itself
            self._done[id(value)] = value, self._merge(value, first)
        _, result = self._done[id(value)]
        return result

    def _merge(self, value: object, first: Any) -> object:
        """Merge two values of the same type."""
        if isinstance(value, np.ndarray):
            is_equal = value.dtype == first.dtype and np.array_equal(value, first)
            return first if is_equal else value
        if isinstance(value, pd.Index):
            return first if value.identical(first) else value
        if isinstance(value, Covariates | Formula):  # every imputation uses the first's
            return first
        if isinstance(value, list | tuple) and len(value) == len(first):
            items = [self.merged(*pair) for pair in zip(value, first, strict=True)]
            if all(item is other for item, other in zip(items, first, strict=True)):
                return first
            if hasattr(value, "_make"):  # a named tuple
                return value._make(items)
            return type(value)(items)
        if isinstance(value, partial):
            arguments = self.merged(value.args, first.args)
            return partial(self.merged(value.func, first.func), *arguments, **value.keywords)
        if isinstance(value, MethodType):
            return MethodType(value.__func__, self.merged(value.__self__, first.__self__))
        if _is_package_object(value):
            return self._merge_attributes(value, first)
        is_plain = isinstance(value, str | int | float | slice | np.generic)
        return first if is_plain and value == first else value

    def _merge_attributes(self, value: object, first: object) -> object:
        """Merge an object's attributes in place. A matrix that differs is stored as a patch."""
        attributes = vars(value)
        first_attributes = vars(first)
        for name in attributes.keys() & first_attributes.keys():
            attributes[name] = self.merged(attributes[name], first_attributes[name])
            is_sharable_matrix = isinstance(vars(type(value)).get(name), SharableMatrix)
            if is_sharable_matrix and attributes[name] is not first_attributes[name]:
                attributes[name] = PatchedMatrix.or_whole(attributes[name], first_attributes[name])
        is_equal = all(
            name in first_attributes and attributes[name] is first_attributes[name]
            for name in attributes
        )
        return first if is_equal else value
