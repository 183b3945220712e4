"""Read one column as numbers, times, a yes-or-no indicator, or labels.

Each reader refuses what it cannot read, and says which column and rows are at fault. A `remedy`
is the sentence that ends such a message. A `role` is the argument that named the column.
"""

import re
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from cc_survival._arrays import Bools, Floats, Ints
from cc_survival._limits import MOST_TIMES, check_limit
from cc_survival._messages import quote
from cc_survival._types import Times
from cc_survival.inputs.frames import OneOrSeveral, as_list, column

# The spellings of yes and no, in lower case.
_YES = ["1", "1.0", "true", "t", "yes", "y"]
_NO = ["0", "0.0", "false", "f", "no", "n"]
_TRUTH = dict.fromkeys(_YES, True) | dict.fromkeys(_NO, False)
# A number with a decimal comma, or with commas between its thousands.
_NUMBER_WITH_COMMA = re.compile(r"[+-]?[\d. ]*\d,\d[\d,.]*([eE][+-]?\d+)?")
# A day or a month of a date.
_ONE_TO_31 = r"(0?[1-9]|[12]\d|3[01])"
# A year of four digits comes first or last. One of two digits needs slashes, or padded numbers.
DATE_AS_TEXT = re.compile(
    rf"(\d{{4}}[-/.]{_ONE_TO_31}[-/.]{_ONE_TO_31}"
    rf"|{_ONE_TO_31}[-/.]{_ONE_TO_31}[-/.]\d{{4}}"
    rf"|{_ONE_TO_31}/{_ONE_TO_31}/\d\d"
    r"|(0[1-9]|[12]\d|3[01])[-.](0[1-9]|[12]\d|3[01])[-.]\d\d)([ T].*)?"
)
_SECONDS_IN_A_DAY = 86400.0
# The rounding error that subtraction can leave in a time of 0, as a share of a long time.
_ROUNDING_OF_ZERO = 1e-13
# That long time is this quantile, since the very longest may be a code for a missing value.
_LONG_TIME_QUANTILE = 0.9
# Single precision holds about seven significant digits: the first, and this many more.
_SINGLE_PRECISION_DECIMALS = 6
# Beyond 10**22, powers of ten are not exact in double precision.
_LARGEST_EXACT_POWER_OF_TEN = 22

# How SAS, Stata, R, Excel and databases write a missing value, in lower case.
_MISSING_MARKS = re.compile(r"\.[a-z_]?|n\.?a\.?|#?n/a|<na>|na[nt]|null|#\S+[!?]|\?|--+|\\n|")

FILL_IN = (
    "Fill them in; no row is dropped for you. Leaving out rows by their outcome, or by whether "
    "they were sampled, would bias the result."
)
_BLANK_FLAG = (
    "If a blank means no, fill it with 0, as by fillna(0); otherwise look up the values. Leaving "
    "out those rows would bias the result."
)


def describe_rows(series: pd.Series, bad: Bools) -> str:
    """Say how many rows are at fault, and which."""
    count = int(bad.sum())
    rows = "rows" if count > 1 else "row"
    return f"{count} {rows} (index {quote(series.index[bad], 3)})"


def refuse_missing(series: pd.Series, missing: Bools, remedy: str = FILL_IN) -> None:
    """Raise if any value is missing."""
    if len(missing) > 1 and missing.all():
        raise ValueError(
            f"Column {series.name!r} is empty: all its values are missing (NaN), so no "
            "weighting or imputation can recover it. Check how the file was read, or drop it; a "
            "separator at the end of each line makes such a column."
        )
    if missing.any():
        raise ValueError(
            f"Column {series.name!r} has missing values (NaN) in {describe_rows(series, missing)}. "
            f"{remedy}"
        )


def distinct(series: pd.Series) -> tuple[Ints, list[Any]]:
    """Return a code for each row, and the sorted distinct values that the codes point to.

    Text is trimmed of spaces. A missing or blank value has the code -1.
    """
    if isinstance(series.dtype, np.dtype) and series.dtype.kind in "iub":  # nothing to clean
        codes, uniques = pd.factorize(series.to_numpy(), sort=True)
        return codes, uniques.tolist()
    try:
        codes, uniques = pd.factorize(series, sort=True)
    except TypeError as error:
        raise TypeError(
            f"Column {series.name!r} holds values that are neither numbers nor text: each "
            "argument must be a string or a number. Convert or remove the column."
        ) from error
    values = uniques.tolist()
    trimmed = [(value.strip() or None) if isinstance(value, str) else value for value in values]
    if trimmed != values:
        keep_order = isinstance(series.dtype, pd.CategoricalDtype)
        merged, uniques = pd.factorize(np.array(trimmed, dtype=object), sort=not keep_order)
        codes = np.append(merged, -1)[codes]  # the code -1 picks the appended -1
        values = uniques.tolist()
    return codes.astype(np.intp, copy=False), values


def truth_values(values: Sequence[object]) -> list[bool] | None:
    """Read each value as yes or no, or return None if some value is neither."""
    words = [str(value).casefold() for value in values]
    return [_TRUTH[word] for word in words] if all(word in _TRUTH for word in words) else None


def parse_numbers(values: Sequence[object]) -> Floats:
    """Return each value as a number, or as NaN if it is not one."""
    return np.array([_parse_number(value) for value in values], dtype=float)


def _parse_number(value: Any) -> float:
    try:
        if not isinstance(value, str):
            return float(value)
        # Python would read the label "1_2" as twelve, but not a typeset minus.
        return np.nan if "_" in value else float(value.replace("\N{MINUS SIGN}", "-"))
    except (TypeError, ValueError):
        return np.nan


def refuse_disguised_values(name: Hashable, values: Sequence[object]) -> None:
    """Raise if text or objects are really dates, or numbers written with commas."""
    dates = [
        value for value in values if hasattr(value, "year") or DATE_AS_TEXT.fullmatch(str(value))
    ]
    # Among many labels such as 10.11.12 a few are bound to be valid dates, so half must be.
    if 2 * len(dates) >= len(values) > 0:
        raise ValueError(
            f"Column {name!r} holds dates, such as {str(dates[0])!r}, where numbers are needed. "
            "Subtract each person's start date to get a duration, as in df['end'] - df['start']."
        )
    with_comma = [value for value in values if _NUMBER_WITH_COMMA.fullmatch(str(value))]
    if with_comma:
        raise ValueError(
            f"Column {name!r} holds numbers as text with commas, such as {with_comma[0]!r}. Read "
            "the file with decimal=',' if that is a decimal comma, or else with thousands=','."
        )


def to_floats(series: pd.Series) -> Floats:
    """Return a column as floats, with NaN for missing values. A timedelta is counted in days."""
    dtype = series.dtype
    if dtype.kind in "fiub":
        options = {} if isinstance(dtype, np.dtype) else {"na_value": np.nan}
        floats = series.to_numpy(dtype=float, **options)
        is_single_precision = dtype.kind == "f" and dtype.itemsize == 4
        return _as_written(floats) if is_single_precision else floats
    if dtype.kind == "c":
        raise ValueError(f"Complex data not supported: take the real part of {series.name!r}.")
    if dtype.kind == "m" or pd.api.types.infer_dtype(series) == "timedelta":
        seconds = pd.to_timedelta(series).dt.total_seconds()
        return seconds.to_numpy(dtype=float, na_value=np.nan) / _SECONDS_IN_A_DAY
    codes, values = distinct(series)
    numbers = parse_numbers(values)
    unread = [value for value, number in zip(values, numbers, strict=True) if np.isnan(number)]
    if unread:
        refuse_disguised_values(series.name, unread)
        raise ValueError(
            f"Column {series.name!r} should hold numbers, but has {quote(unread)}. Replace those "
            "values; if they mean 'missing', name them in na_values= when you read the file."
        )
    return np.append(numbers, np.nan)[codes]


def _as_written(single: Floats) -> Floats:
    """Return the short decimal that each single-precision number stands for, if there is one.

    Widened as it is, 0.7 would fall below a cut point of 0.7.
    """
    with np.errstate(all="ignore"):
        exponent = np.floor(np.log10(np.abs(single)))
        decimals = np.clip(_SINGLE_PRECISION_DECIMALS - exponent, 0, _LARGEST_EXACT_POWER_OF_TEN)
        power_of_ten = 10.0**decimals
        short = np.round(single * power_of_ten) / power_of_ten
        return np.where(short.astype(np.float32) == single, short, single)


def read_numbers(series: pd.Series, remedy: str = FILL_IN) -> Floats:
    """Return a column of finite numbers."""
    values = to_floats(series)
    if not np.isfinite(values).all():
        refuse_missing(series, np.isnan(values), remedy)
        raise ValueError(
            f"Column {series.name!r} has infinite values (inf) in "
            f"{describe_rows(series, np.isinf(values))}. Look for a division by zero or a log of "
            "zero."
        )
    return values


def refuse_negative_times(series: pd.Series, times: Floats) -> None:
    """Raise if any time is below zero."""
    if (times < 0).any():
        raise ValueError(
            f"Column {series.name!r} has negative times in {describe_rows(series, times < 0)}. "
            "Measure time from an origin that comes before all follow-up, and recode missing "
            "values."
        )


def read_times(series: pd.Series, exit_times: Floats | None = None) -> Floats:
    """Return a column of finite times, none negative, with those that are nearly 0 set to 0.

    Entry times may all be near 0, so for them the `exit_times` say what is small.
    """
    times = read_numbers(series)
    reference = times if exit_times is None else exit_times
    # The maximum is quicker than the quantile, and nearly always shows that there is nothing to do.
    if times[times < _ROUNDING_OF_ZERO * reference.max(initial=0)].any():
        tolerance = _ROUNDING_OF_ZERO * np.quantile(reference, _LONG_TIME_QUANTILE)
        times = np.where(np.abs(times) < tolerance, 0.0, times)
    refuse_negative_times(series, times)
    return times


def read_time_points(times: Times, name: str = "times") -> Floats:
    """Return an argument that is one time or several as a vector, with timedeltas in days."""
    if isinstance(times, range):  # a range can be huge, yet take no memory until it is read
        check_limit(f"The length of {name}", len(times), MOST_TIMES)
    if np.ndim(times) > 1:
        raise ValueError(f"{name} must be a number or a flat list; got shape {np.shape(times)}.")
    values = to_floats(pd.Series(times if np.ndim(times) else [times], name=name))
    if not len(values) or np.isnan(values).any():
        raise ValueError(f"{name} must hold at least one time and no NaN; got {times!r}.")
    return values


def read_timeline(timeline: Times | None) -> Floats | None:
    """Return the distinct times at which a user wants a fit's tables."""
    return None if timeline is None else np.unique(read_time_points(timeline, "timeline"))


def read_indicator(series: pd.Series, remedy: str = _BLANK_FLAG, hint: str = "") -> Bools:
    """Return a yes-or-no column, whether it is held as booleans, 0 and 1, or words.

    The `remedy` is for missing values, and the `hint` for values that are neither yes nor no.
    """
    if isinstance(series.dtype, np.dtype) and series.dtype.kind in "fiub":
        numbers = series.to_numpy()
        flags = numbers == 1
        if (flags | (numbers == 0)).all():
            return flags
    codes, values = distinct(series)
    refuse_missing(series, codes < 0, remedy)
    truth = truth_values(values)
    if truth is not None:
        return np.array(truth)[codes]
    name = series.name
    marks = missing_marks(values)
    if marks:
        raise ValueError(
            f"Column {name!r} must be an indicator (0/1, True/False or yes/no), but has "
            f"{quote(marks)}, which marks a missing value. {remedy}"
        )
    if set(parse_numbers(values)) <= {1.0, 2.0}:
        raise ValueError(
            f"Column {name!r} is coded 1/2, which does not say which value means yes. Check the "
            f"codebook, and recode it as df[{name!r}] == 1 or df[{name!r}] == 2. R's survival "
            "data have 2 for an event, while questionnaires often have 1 for yes."
        )
    raise ValueError(
        f"Column {name!r} must be an indicator (0/1, True/False or yes/no), but has the values "
        f"{quote(values)}. Recode it as df[{name!r}].isin([...]), with the values that mean yes."
        + hint
    )


def read_any(frame: pd.DataFrame, names: OneOrSeveral, role: str) -> Bools:
    """Return which rows are marked by any of some yes-or-no columns."""
    flags = [read_indicator(column(frame, name, role)) for name in as_list(names)]
    return np.any([np.zeros(len(frame), dtype=bool), *flags], axis=0)


def as_text(value: object) -> str:
    """Return a label as text, even if it was read as bytes."""
    return value.decode(errors="replace").strip() if isinstance(value, bytes) else str(value)


def missing_marks(values: Sequence[object]) -> list[Any]:
    """Return the labels that usually mark a missing value. A minus beside a plus does not."""
    marks = [value for value in values if _MISSING_MARKS.fullmatch(as_text(value).casefold())]
    return [*marks, "-"] if "-" in values and "+" not in values else marks


def differing_in_case(values: Sequence[object]) -> list[Any]:
    """Return the labels that equal another but for their case."""
    folded = pd.Index([as_text(value).casefold() for value in values])
    return [values[i] for i in np.flatnonzero(folded.duplicated(keep=False)).tolist()]


def read_labels(
    frame: pd.DataFrame, names: Sequence[Hashable], role: str
) -> tuple[Ints, list[Any]]:
    """Return a code for each row, and the sorted labels that the codes point to.

    With several columns a label is a tuple, and only the combinations that occur have one.
    With no column, every row has the label ``()``.
    """
    codes = np.zeros(len(frame), dtype=np.intp)
    labels: list[tuple[Hashable, ...]] = [()]
    for name in names:
        series = column(frame, name, role)
        column_codes, values = distinct(series)
        refuse_missing(series, column_codes < 0)
        if len(names) == 1:
            return column_codes, values
        # Each pair of a label so far and a value of this column is written as one number.
        n_values = len(values)
        pairs, codes = np.unique(codes * n_values + column_codes, return_inverse=True)
        labels = [(*labels[pair // n_values], values[pair % n_values]) for pair in pairs]
    return codes, labels


def match_labels(
    frame: pd.DataFrame, names: Sequence[Hashable], known: Sequence[Hashable], role: str
) -> Ints:
    """Return each row's position among the labels that were seen in fitting."""
    codes, labels = read_labels(frame, names, role)
    position = {label: code for code, label in enumerate(known)}
    unseen = [label for label in labels if label not in position]
    if unseen:
        raise ValueError(
            f"Column {quote(names)} has the unseen category {quote(unseen)}; the fit knows "
            f"{quote(known, 12)}. Recode those rows, or fit on data that include it."
        )
    return np.array([position[label] for label in labels], dtype=np.intp)[codes]
