"""Table 1: who was in the cohort, the subcohort and the cases."""

from typing import Any

import numpy as np
import pandas as pd

from cc_survival._arrays import Floats, weighted_quantiles
from cc_survival._limits import MOST_DEGREE, check_limit
from cc_survival.checks.runner import warn_of
from cc_survival.checks.studies import check_study
from cc_survival.checks.values import check_variable
from cc_survival.designs.base import (
    Design,
    declaration_of,
    outcome_in,
)
from cc_survival.designs.reading import read_study
from cc_survival.designs.source import Source
from cc_survival.designs.study import Study, StudyColumns
from cc_survival.inputs.columns import distinct
from cc_survival.inputs.frames import as_frame, as_list, column
from cc_survival.inputs.identifiability import center_and_scale
from cc_survival.inputs.variables import Variable

_NO_TIME = "<no duration>"
_MOMENTS = ["mean", "sd", "median", "lower quartile", "upper quartile"]


def table_one(
    design: Design,
    df: Any,
    event_col: Any,
    columns: Any,
    *,
    categorical: Any = None,
    duration_col: Any = None,
    entry_col: Any = None,
    id_col: Any = None,
    formatted: bool = False,
) -> pd.DataFrame:
    """Describe the cohort, the subcohort and the cases.

    A column that the roster has for everyone is described from the roster. For any other, and for
    start-stop rows, the cohort and the cases are estimated with the design's weights. The subcohort
    is unweighted, as it was drawn. In its place a nested design has its ``sampled controls``, also
    unweighted, and any other design has the cohort's ``non-cases``.

    Parameters
    ----------
    design : Design
    df : DataFrame
        The roster or the sampled rows.
    event_col : str
    columns : list of str
        Labels and yes-or-no columns get percentages, and other numbers get moments and quartiles.
    categorical : list of str, optional
        Numbers among them that are codes.
    duration_col, entry_col, id_col : str, optional
        A nested design needs the follow-up. With start-stop rows, each person's first is described.
    formatted : bool, default False
        Give text, such as ``"3.5 (2.5)"``, in place of numbers.

    Returns
    -------
    DataFrame
        Indexed by variable and statistic. ``missing`` counts those who were described (the roster
        or the sample); the other statistics are of those with a value.
    """
    frame = as_frame(df, "df")
    if duration_col is None:
        if declaration_of(design).reads_follow_up or id_col is not None:
            raise ValueError("A nested design, or id_col, needs duration_col and any entry_col.")
        frame, duration_col = frame.assign(**{_NO_TIME: 1.0}), _NO_TIME
    named = StudyColumns(outcome_in(frame, duration_col, event_col, entry_col), id_col)
    study = read_study(declaration_of(design), frame, named)
    study.sample.require_size("Table 1")
    known = [name for name in as_list(columns) if name in frame]
    warn_of(check_study(study, Source(design, named), known))
    groups, people = _groups(study, declaration_of(design).reads_follow_up), _first_rows(study)
    roster, whole = study.roster, _groups_in_roster(study, groups)
    rows = {("people", "n"): [own.sum() for own in whole or groups.values()]}
    rows["people", "sampled"] = [study.sample.count @ (own > 0) for own in groups.values()]
    for name in as_list(columns):
        series, weights, count = (
            column(people, name, "columns"),
            [*groups.values()],
            study.sample.count,
        )
        if roster and whole and roster.knows(name, gaps=True):
            series, weights, count = frame[name], whole, roster.count
        described = _describe(series, name in as_list(categorical), weights)
        missing = distinct(series)[0] < 0
        described["missing"] = [count @ (missing & (own > 0)) for own in weights]
        rows |= {(name, statistic): own for statistic, own in described.items()}
    index = pd.MultiIndex.from_tuples(rows, names=["variable", "statistic"])
    table = pd.DataFrame(list(rows.values()), index, list(groups), dtype=float)
    return _as_text(table) if formatted else table


def _groups(study: Study, nested: bool) -> dict[str, Floats]:
    sample = study.sample
    if sample.random_subcohort is not None:
        middle = {"subcohort": sample.count * sample.random_subcohort.member}
    elif nested:
        middle = {"sampled controls": sample.count * ~sample.case}
    else:
        # Unweighted, controls drawn by strata would hide how the cases differ from the rest.
        middle = {"non-cases": sample.weights * ~sample.case}
    return {"cohort": sample.weights, **middle, "cases": sample.weights * sample.case}


def _groups_in_roster(study: Study, groups: dict[str, Floats]) -> list[Floats] | None:
    """Return who is in each group, if there is a roster with a row and an outcome for everyone."""
    if (roster := study.roster) is None or roster.columns.id is not None:
        return None
    try:
        case = roster.columns.outcome.read_cases(roster.frame)
    except ValueError:
        return None
    if "non-cases" in groups:
        return [roster.count, roster.count * ~case, roster.count * case]
    middle = np.zeros(len(case))
    middle[roster.sampled] = [*groups.values()][1]
    return [roster.count, middle, roster.count * case]


def _first_rows(study: Study) -> pd.DataFrame:
    order = np.argsort(study.follow_up.duration, kind="stable")
    return study.frame.take(order[np.unique(study.person[order], return_index=True)[1]])


def _describe(series: pd.Series, categorical: bool, groups: list[Floats]) -> dict[str, Any]:
    known = distinct(series)[0] >= 0
    if not known.any():
        return {}
    variable, groups = (
        Variable.infer(series[known], "", categorical),
        [own[known] for own in groups],
    )
    warn_of(check_variable(series[known], variable, categorical))
    values = variable.read(series[known].to_frame(), "")
    if variable.levels is not None:
        check_limit(
            f"The number of levels of {series.name!r}",
            len(variable.levels),
            MOST_DEGREE,
            "Merge them.",
        )
        kinds = {f"{level}, %": values == code for code, level in enumerate(variable.levels)}
    elif np.isin(values, (0, 1)).all():
        kinds = {"%": values == 1}
    else:
        return dict(
            zip(_MOMENTS, np.transpose([_moments(values, own) for own in groups]), strict=True)
        )
    return {
        name: [100 * (own @ chosen) / (own.sum() or np.nan) for own in groups]
        for name, chosen in kinds.items()
    }


def _moments(values: Floats, weights: Floats) -> Floats:
    if not weights.any():
        return np.full(len(_MOMENTS), np.nan)
    return np.concatenate(
        [
            *center_and_scale(values[:, None], weights),
            weighted_quantiles(values, weights, [0.5, 0.25, 0.75]),
        ]
    )


def _as_text(table: pd.DataFrame) -> pd.DataFrame:
    rows = {}
    for name, own in table.groupby("variable", sort=False):
        own = own.droplevel("variable")
        if "sd" in own.index:
            places = int(np.clip(1 - np.floor(np.log10(own.loc["sd"].max() or 1.0)), 0, 10))
            text = own.map(lambda value, places=places: f"{value:z.{places}f}")
            rows[name, "mean (SD)"] = text.loc["mean"] + " (" + text.loc["sd"] + ")"
            rows[name, "median (quartiles)"] = (
                text.loc["median"]
                + " ("
                + text.loc[_MOMENTS[3]]
                + ", "
                + text.loc[_MOMENTS[4]]
                + ")"
            )
        for statistic, values in own.drop(_MOMENTS, errors="ignore").iterrows():
            if statistic != "missing" or values.any():
                rows[name, statistic] = values.map(
                    ("{:.1f}" if str(statistic).endswith("%") else "{:,.0f}").format
                )
    return pd.DataFrame(rows).T.rename_axis(table.index.names)
