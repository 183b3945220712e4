"""The target `y` of the scikit-learn style: the outcome with each row's sampling facts."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from cc_survival._messages import quote
from cc_survival.designs.sample import Sample
from cc_survival.designs.study import Study, outcome_columns
from cc_survival.inputs.columns import read_indicator, read_labels, read_numbers
from cc_survival.inputs.frames import as_frame, column, has_column_names
from cc_survival.inputs.outcomes import RightCensored
from cc_survival.inputs.people import People

_AUXILIARY = "auxiliary_"
_MAKE_Y = "Make it with X, y = design.to_xy(df, duration_col, event_col)."


def make_target(study: Study) -> pd.DataFrame:
    """Write a study's outcome and sampling facts as a frame."""
    sample, n = study.sample, len(study.sample)
    labels = np.array([str(label) for label in sample.stratum_labels], dtype=object)
    facts = {
        "weight": sample.weights,
        "stratum": labels[sample.stratum],
        "sampling_fraction": sample.fraction,
        "known_probability": np.full(n, sample.known_probabilities),
    }
    if sample.member is not None and sample.subcohort_fraction is not None:
        facts["subcohort"] = sample.member
        facts["subcohort_fraction"] = sample.subcohort_fraction
        facts["cohort_size_known"] = np.full(n, sample.size_known)
    if sample.auxiliary is not None:
        facts |= {f"{_AUXILIARY}{j}": values for j, values in enumerate(sample.auxiliary.T)}
    if study.people.id_col is not None:
        facts["id"] = np.arange(n)
    by_row = {name: values[study.person] for name, values in facts.items()}
    return pd.DataFrame(study.outcome.columns() | by_row, index=study.frame.index)


def _as_target_frame(y: Any) -> pd.DataFrame:
    fields = getattr(getattr(y, "dtype", None), "names", None)
    if fields is not None and len(fields) == 2:  # scikit-survival's (event, time)
        event, duration = fields if y.dtype[1].kind != "b" else fields[::-1]
        return pd.DataFrame({"duration": y[duration], "event": y[event]})
    if isinstance(y, pd.Series) or not has_column_names(y):
        raise ValueError(f"y must be a survival target; got {type(y).__name__}. {_MAKE_Y}")
    return as_frame(y, "y")


def has_sampling_facts(y: Any) -> bool:
    """Tell a target made by `to_xy` from a bare outcome."""
    return "sampling_fraction" in _as_target_frame(y).columns


def read_target(y: Any, X: pd.DataFrame | None = None) -> Study:
    """Read a target, or any subset of its rows. A bare outcome is taken as a whole cohort."""
    frame = _as_target_frame(y)
    if X is not None and len(X) != len(frame):
        raise ValueError(
            f"X has {len(X)} rows but y has {len(frame)}. Select the same rows of both."
        )
    if "lower_bound" in frame.columns:
        columns = outcome_columns(lower="lower_bound", upper="upper_bound")
    elif {"duration", "event"} <= set(frame.columns):
        columns = outcome_columns("duration", "event", "entry" if "entry" in frame else None)
    else:
        raise ValueError(
            f"y needs the columns 'duration' and 'event', but has {quote(frame.columns)}. {_MAKE_Y}"
        )
    outcome = columns.read(frame)
    people = People.read(frame, "id" if "id" in frame.columns else None)
    if isinstance(outcome, RightCensored):
        people.check_follow_up(frame, outcome)
    n = len(people.first_row)
    case, stratum = people.any_row(outcome.event), np.zeros(n, dtype=np.intp)
    sample = Sample(case, stratum, ["all"], np.ones(n), np.ones(n), known_probabilities=True)
    if "sampling_fraction" in frame.columns:
        sample = _with_facts(sample, people.one_row_each(frame, []))
    return Study(frame if X is None else X, outcome, people, sample, [])


def _with_facts(sample: Sample, persons: pd.DataFrame) -> Sample:
    def fact(name: str) -> pd.Series:
        return column(persons, name, "a sampling fact that to_xy puts in y")

    stratum, labels = read_labels(persons, ["stratum"], "a sampling fact that to_xy puts in y")
    sample = replace(
        sample,
        stratum=stratum,
        stratum_labels=labels,
        fraction=read_numbers(fact("sampling_fraction")),
        known_probabilities=bool(read_indicator(fact("known_probability")).all()),
    )
    if "subcohort" in persons.columns:
        sample = replace(
            sample,
            member=read_indicator(fact("subcohort")),
            subcohort_fraction=read_numbers(fact("subcohort_fraction")),
            size_known=bool(read_indicator(fact("cohort_size_known")).all()),
        )
    weight = read_numbers(fact("weight"))
    auxiliary = [name for name in persons.columns if str(name).startswith(_AUXILIARY)]
    if auxiliary:
        values = persons[auxiliary].to_numpy(dtype=float)
        return replace(sample, auxiliary=values, calibration=weight * sample.fraction)
    if not np.allclose(weight * sample.fraction, 1.0):
        raise ValueError(
            "Column 'weight' of y is not the inverse of its 'sampling_fraction'. Leave y as to_xy "
            "made it, and pass weights of your own as weights_col."
        )
    return sample
