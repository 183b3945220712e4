"""Checks of the values in one column."""

import unicodedata
from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from cc_survival._arrays import Floats
from cc_survival._messages import DataWarning, quote
from cc_survival.checks.registry import Faults, check
from cc_survival.fits.findings import Finding
from cc_survival.inputs.columns import as_text, distinct, missing_marks, parse_numbers, to_floats
from cc_survival.inputs.variables import MOST_NUMBERED_LEVELS, Variable

_NINES = [sign * (10**digits - 1) for sign in (-1, 1) for digits in range(1, 9)]
# Codebooks give each reason its own code, as in 97, 98 and 99, or -77, -88 and -99.
_CODES = frozenset(
    code
    for nines in _NINES
    for step in range(3)
    for code in (nines - step * nines // abs(nines), nines - step * nines // 9)
)
_SMALL_COUNTS = {7, 8}
# A code lies this many times the range of the other values away from them.
_RANGES_APART = 3


def missing_codes(values: Floats) -> Floats:
    """Return, for each column, a code that lies far outside the range of the rest; or else 0."""
    found = np.zeros(values.shape[1])
    for ends in (np.fmin.reduce(values), np.fmax.reduce(values)):
        for j, end in enumerate(ends.tolist()):
            if end in _CODES and end not in _SMALL_COUNTS and _stands_apart(values[:, j], end):
                found[j] = end
    return found


def _stands_apart(values: Floats, code: float) -> bool:
    others = values[np.isfinite(values) & ~np.isin(values, list(_CODES))]
    return bool(len(others) and 0 < _RANGES_APART * np.ptp(others) < np.abs(others - code).min())


@check("missing-code", DataWarning)
def coded_as_missing(names: Sequence[Any], codes: Floats, remedy: str) -> Faults:
    """A number such as -999 lies more than three times the range of the others away from them."""
    if codes.any():
        coded = [name for name, code in zip(names, codes, strict=True) if code]
        message = (
            f"Column {quote(coded, 3)} has the value {codes[codes != 0][0]:g}, far from all its "
            f"others, and it is being taken as it stands. If it is a code for {remedy}."
        )
        yield coded, message


def check_numbers(name: Any, values: Floats, remedy: str = "missing, make it NaN") -> list[Finding]:
    """Check a column of numbers."""
    return coded_as_missing([name], missing_codes(values[:, None]), remedy)


@check("missing-label", DataWarning)
def labelled_as_missing(name: Any, labels: Sequence[Any]) -> Faults:
    """A label such as `.` or `NA` is being used as a category."""
    if marks := missing_marks([label for label in labels if not isinstance(label, Real)]):
        message = (
            f"Column {name!r} has the label {quote(marks)}, which usually marks a missing value "
            "but is being used as a category. Replace it with NaN or, if it is one, rename it."
        )
        yield [name], message


@check("lookalike-labels", DataWarning)
def lookalike_labels(name: Any, labels: Sequence[Any], is_declared: bool) -> Faults:
    """Labels differ only in spaces, in Unicode form, in case, or as `1` and `1.0` do.

    The last two are taken as meant in a declared categorical, as for the genotypes Aa and aa.
    """
    by_look = defaultdict(list)
    for label, number in zip(labels, parse_numbers(labels), strict=True):
        look = _appearance(as_text(label))
        if not is_declared:
            # Identifiers may have more digits than a float.
            look = f"{number:.13g}" if abs(number) < 1e9 else look.casefold()
        by_look[look].append(label)
    if twins := [label for alike in by_look.values() if len(alike) > 1 for label in alike]:
        spelt = ", ".join(ascii(label) for label in twins[:6])
        otherwise = "rename them" if is_declared else f"use df[{name!r}].astype('category')"
        message = (
            f"Column {name!r} has labels that look the same but are being taken as different: "
            f"{spelt}. Spell them one way or, if they are different categories, {otherwise}."
        )
        yield [name], message


def _appearance(text: str) -> str:
    """Return text with one kind of space, one form of each letter, and nothing invisible."""
    if not text.isascii():
        letters = unicodedata.normalize("NFKC", text)
        text = "".join(letter for letter in letters if unicodedata.category(letter) != "Cf")
    return " ".join(text.split())


@check("numbers-as-categories", DataWarning)
def numbers_as_categories(series: pd.Series) -> Faults:
    """A categorical covariate has over 50 numbers as its levels, or numbers beside value labels.

    SPSS and Stata readers make that of a number which has a label for one of its codes.
    """
    categories = series.cat.categories
    n_numbers = sum(isinstance(level, Real) for level in categories)
    if n_numbers > MOST_NUMBERED_LEVELS or 2 <= n_numbers < len(categories):
        message = (
            f"Column {series.name!r} is a categorical with {n_numbers} numbers among its levels, "
            "as SPSS and Stata files give for a column with value labels, so each number gets a "
            f"coefficient. If it is a quantity, use pd.to_numeric(df[{series.name!r}]"
            ".astype(object), errors='coerce'); if not, use C() in the formula."
        )
        yield [series.name], message


def check_labels(series: pd.Series, labels: Sequence[Any] | None = None) -> list[Finding]:
    """Check a column that groups people. Its distinct `labels` may be known already."""
    if series.dtype.kind in "iub":
        return []
    labels = distinct(series)[1] if labels is None else labels
    is_declared = isinstance(series.dtype, pd.CategoricalDtype)
    return [
        *labelled_as_missing(series.name, labels),
        *lookalike_labels(series.name, labels, is_declared),
    ]


def check_variable(series: pd.Series, variable: Variable, in_c: bool = False) -> list[Finding]:
    """Check a covariate as it was read. It may be marked as categorical, `in_c`."""
    if variable.indicator:
        return []
    if variable.levels is None or (series.dtype.kind in "fiu" and not in_c):
        return check_numbers(variable.name, to_floats(series))
    if pd.isna(variable.levels[-1]):  # a formula takes it as it is, and may tidy it
        return []
    findings = check_labels(series, variable.levels)
    if isinstance(series.dtype, pd.CategoricalDtype) and not in_c:
        findings += numbers_as_categories(series)
    return findings


def check_column(series: pd.Series, categorical: bool = False) -> list[Finding]:
    """Check a column that may have gaps. One that could be no covariate has no findings."""
    with suppress(ValueError, TypeError):
        known = series[distinct(series)[0] >= 0]
        if len(known):
            return check_variable(known, Variable.infer(known, "", categorical), categorical)
    return []


@check("nobody-censored", DataWarning)
def nobody_censored(name: Any, event: Any, causes: Sequence[Any]) -> Faults:
    """An event column has several causes, and no 0 for censoring."""
    if event.all() and len(causes) > 1:
        message = (
            f"Nobody is censored: the event column has no 0, so each of {quote(causes)} is taken "
            "as a cause. If one means censoring, as 1 does in R's 1/2 coding, recode it as 0."
        )
        yield [name], message


@check("misaligned-rows", DataWarning)
def misaligned_rows(
    labels: Any, other_labels: Any, name: str, other: str = "y", may_be_positions: bool = False
) -> Faults:
    """Two tables whose rows are paired by position have the same index in different orders.

    The first `may_be_positions` if we numbered it ourselves, as for predictions from an array.
    """
    if not all(isinstance(index, pd.Index) and index.is_unique for index in (labels, other_labels)):
        return
    if may_be_positions and labels.equals(pd.RangeIndex(len(labels))):
        return
    is_reordered = len(labels) == len(other_labels) and not labels.equals(other_labels)
    if is_reordered and labels.isin(other_labels).all():
        message = (
            f"{name} has the labels of {other} in another order, but rows are paired by position. "
            f"Put them in one order, as with .loc[{other}.index]; if they are, give them one index."
        )
        yield [], message
