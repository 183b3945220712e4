"""The target `y` of the scikit-learn style: the outcome with each row's sampling facts."""

import re
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from cc_survival._messages import quote
from cc_survival.designs.drawn import DrawnSample
from cc_survival.designs.study import Study, outcome_columns
from cc_survival.inputs.frames import as_frame, has_column_names
from cc_survival.inputs.outcomes import CompetingColumns, RightCensored
from cc_survival.inputs.people import People

_MAKE_Y = "Make it with X, y = design.to_xy(df, duration_col, event_col)."
# Feature selectors strip a target of its column names, so all but simple ones also hold them here.
_NAMES = "column_names"


def make_target(study: Study) -> pd.DataFrame:
    """Write a study's outcome and sampling facts as a frame."""
    facts = study.sample.to_columns()
    if study.people.id_col is not None:
        facts["id"] = np.arange(len(study.sample))
    by_row = {name: values[study.person] for name, values in facts.items()}
    target = pd.DataFrame(study.outcome.columns() | by_row, index=study.frame.index)
    if _names_by_type(target) != list(target.columns):
        target[_NAMES] = " ".join([*target.columns, _NAMES])
    return target


def _names_by_type(frame: pd.DataFrame) -> list[str]:
    """Return the names that a simple target's columns have. Its one of text places the others."""
    kinds = "".join(dtype.kind for dtype in frame.dtypes)
    if not (found := re.fullmatch("(f[bf]f?)fOfbf(.*?)(i?)", kinds)):
        return []
    names = ["duration", "event"] if found[1][1] == "b" else ["lower_bound", "upper_bound"]
    names += ["entry"] * (len(found[1]) - 2) + DrawnSample.column_names(found[2])
    return names + ["id"] * len(found[3])


def _from_array(y: Any) -> pd.DataFrame | None:
    """Name the columns of a target that a feature selector has turned into an array of objects."""
    if not isinstance(y, np.ndarray) or y.dtype != object or y.ndim != 2 or not y.size:
        return None
    frame, last = pd.DataFrame(y).infer_objects(), str(y[0, -1])
    names = last.split() if last.endswith(_NAMES) else _names_by_type(frame)
    return frame.set_axis(names, axis=1) if len(names) == frame.shape[1] else None


def _as_target_frame(y: Any) -> pd.DataFrame:
    fields = getattr(getattr(y, "dtype", None), "names", None)
    if fields is not None and len(fields) == 2:  # scikit-survival's (event, time)
        event, duration = fields if y.dtype[1].kind != "b" else fields[::-1]
        return pd.DataFrame({"duration": y[duration], "event": y[event]})
    if (restored := _from_array(y)) is not None:
        return restored
    if isinstance(y, pd.Series) or not has_column_names(y):
        raise ValueError(f"y must be a survival target; got {type(y).__name__}. {_MAKE_Y}")
    return as_frame(y, "y")


def has_sampling_facts(y: Any) -> bool:
    """Tell a target made by `to_xy` from a bare outcome."""
    return DrawnSample.mark in _as_target_frame(y).columns


def read_target(y: Any, X: pd.DataFrame | None = None) -> Study:
    """Read a target, or any subset of its rows. A bare outcome is taken as a whole cohort."""
    frame = _as_target_frame(y)
    if X is not None and len(X) != len(frame):
        raise ValueError(
            f"X has {len(X)} rows but y has {len(frame)}. Select the same rows of both."
        )
    entry = "entry" if "entry" in frame.columns else None
    if "lower_bound" in frame.columns:
        columns = outcome_columns(entry=entry, lower="lower_bound", upper="upper_bound")
    elif {"duration", "cause"} <= set(frame.columns):
        columns = CompetingColumns("duration", "cause", entry)
    elif {"duration", "event"} <= set(frame.columns):
        columns = outcome_columns("duration", "event", entry)
    else:
        raise ValueError(
            f"y needs the columns 'duration' and 'event', but has {quote(frame.columns)}. {_MAKE_Y}"
        )
    outcome = columns.read(frame)
    people = People.read(frame, "id" if "id" in frame.columns else None)
    if isinstance(outcome, RightCensored):
        people.check_follow_up(frame, outcome)
    case = people.any_row(outcome.event)
    if DrawnSample.mark in frame.columns:
        sample = DrawnSample.kind_in(frame.columns).from_columns(
            case, people.one_row_each(frame, [])
        )
        sample = replace(sample, cause=people.causes(outcome))
    else:
        sample = DrawnSample.everyone(case, np.ones(len(case)))
    return Study(frame if X is None else X, outcome, people, sample, [])
