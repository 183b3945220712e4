"""Table 1: who was in the cohort, the subcohort and the cases."""

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from cc_survival._arrays import Bools, Floats, weighted_quantiles
from cc_survival._limits import MOST_DEGREE, check_limit
from cc_survival._types import ColumnName, ColumnNames, Frame, Label
from cc_survival.checks.runner import warn_of
from cc_survival.checks.studies import check_study
from cc_survival.checks.values import check_variable
from cc_survival.designs.base import Design, declaration_of, outcome_in
from cc_survival.designs.reading import read_study
from cc_survival.designs.source import Source
from cc_survival.designs.study import Study, StudyColumns
from cc_survival.inputs.columns import distinct
from cc_survival.inputs.frames import as_frame, as_list, column
from cc_survival.inputs.identifiability import center_and_scale
from cc_survival.inputs.variables import Variable

# A study cannot be read without durations, so a constant column of this name takes their place.
_PLACEHOLDER_DURATION = "<no duration>"
# The rows that describe a number, in the order of `_numeric_statistics`.
_NUMERIC_STATISTICS = ["mean", "sd", "median", "lower quartile", "upper quartile"]
# However small its spread, a number is written with no more decimals than this.
_MOST_DECIMALS = 10


def table_one(
    design: Design,
    df: Frame,
    event_col: ColumnName,
    columns: ColumnNames,
    *,
    categorical: ColumnNames | None = None,
    duration_col: ColumnName | None = None,
    entry_col: ColumnName | None = None,
    id_col: ColumnName | None = None,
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
        How the people were sampled.
    df : DataFrame
        The roster or the sampled rows.
    event_col : str
        The column that tells the cases.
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
        A column for the ``cohort``, one for the subcohort or what takes its place, and one for the
        ``cases``. It is indexed by ``variable`` and ``statistic``, and starts with the number of
        ``people``. ``missing`` counts those who were described (the roster or the sample); the
        other statistics are of those with a value.
    """
    frame = as_frame(df, "df")
    declaration = declaration_of(design)
    if duration_col is None:
        if declaration.reads_follow_up or id_col is not None:
            raise ValueError("A nested design, or id_col, needs duration_col and any entry_col.")
        duration_col = _PLACEHOLDER_DURATION
        frame = frame.assign(**{_PLACEHOLDER_DURATION: 1.0})
    study_columns = StudyColumns(outcome_in(frame, duration_col, event_col, entry_col), id_col)
    study = read_study(declaration, frame, study_columns)
    sample = study.sample
    sample.require_cohort_size("Table 1")
    present = [name for name in as_list(columns) if name in frame]
    warn_of(check_study(study, Source(design, study_columns), present))

    groups = _groups_in_sample(study, is_nested=declaration.reads_follow_up)
    sample_weights = list(groups.values())
    people = _first_rows(study)
    roster = study.roster
    roster_weights = _groups_in_roster(study, groups)
    rows: dict[tuple[Label, str], ArrayLike] = {
        ("people", "n"): [weights.sum() for weights in roster_weights or sample_weights],
        ("people", "sampled"): [sample.count @ (weights > 0) for weights in sample_weights],
    }
    for name in as_list(columns):
        series = column(people, name, "columns")
        group_weights = sample_weights
        count = sample.count
        if roster and roster_weights and roster.knows(name, allow_missing=True):
            series = frame[name]
            group_weights = roster_weights
            count = roster.count
        statistics = _describe(series, name in as_list(categorical), group_weights)
        is_missing = _is_missing(series)
        statistics["missing"] = [count @ (is_missing & (weights > 0)) for weights in group_weights]
        rows |= {(name, statistic): by_group for statistic, by_group in statistics.items()}

    index = pd.MultiIndex.from_tuples(rows, names=["variable", "statistic"])
    table = pd.DataFrame(list(rows.values()), index, list(groups), dtype=float)
    return _as_text(table) if formatted else table


def _groups_in_sample(study: Study, is_nested: bool) -> dict[str, Floats]:
    """Return, for each column of the table, the weight in it of each sampled person."""
    sample = study.sample
    if sample.random_subcohort is not None:
        comparison = {"subcohort": sample.count * sample.random_subcohort.member}
    elif is_nested:
        comparison = {"sampled controls": sample.count * ~sample.case}
    else:
        # Unweighted, controls drawn by strata would hide how the cases differ from the rest.
        comparison = {"non-cases": sample.weights * ~sample.case}
    return {"cohort": sample.weights, **comparison, "cases": sample.weights * sample.case}


def _groups_in_roster(study: Study, groups: dict[str, Floats]) -> list[Floats] | None:
    """Return the weights of the same `groups` over the rows of the roster.

    That needs a roster with one row and an outcome for everyone. Without one, return None.
    """
    roster = study.roster
    if roster is None or roster.columns.id is not None:
        return None
    try:
        case = roster.columns.outcome.read_cases(roster.frame)
    except ValueError:
        return None
    if "non-cases" in groups:
        comparison = roster.count * ~case
    else:
        _, comparison_in_sample, _ = groups.values()
        comparison = np.zeros(len(case))
        comparison[roster.sampled] = comparison_in_sample
    return [roster.count, comparison, roster.count * case]


def _first_rows(study: Study) -> pd.DataFrame:
    """Return the earliest row of each sampled person."""
    by_time = np.argsort(study.follow_up.duration, kind="stable")
    _, first_of_person = np.unique(study.person[by_time], return_index=True)
    return study.frame.take(by_time[first_of_person])


def _is_missing(series: pd.Series) -> Bools:
    codes, _ = distinct(series)
    return codes < 0


def _describe(
    series: pd.Series, categorical: bool, group_weights: list[Floats]
) -> dict[str, ArrayLike]:
    """Return each statistic of one variable, with a value for each group."""
    has_value = ~_is_missing(series)
    if not has_value.any():
        return {}
    series = series[has_value]
    group_weights = [weights[has_value] for weights in group_weights]
    variable = Variable.infer(series, "", categorical)
    warn_of(check_variable(series, variable, categorical))
    values = variable.read(series.to_frame(), "")

    if variable.levels is not None:
        what = f"The number of levels of {series.name!r}"
        check_limit(what, len(variable.levels), MOST_DEGREE, "Merge them.")
        return {
            f"{level}, %": _percentages(values == code, group_weights)
            for code, level in enumerate(variable.levels)
        }
    if np.isin(values, (0, 1)).all():
        return {"%": _percentages(values == 1, group_weights)}
    by_group = [_numeric_statistics(values, weights) for weights in group_weights]
    return dict(zip(_NUMERIC_STATISTICS, np.transpose(by_group), strict=True))


def _percentages(has_level: Bools, group_weights: list[Floats]) -> list[float]:
    """Return the weighted percentage of each group that has a level, or NaN if it is empty."""
    return [100 * (weights @ has_level) / (weights.sum() or np.nan) for weights in group_weights]


def _numeric_statistics(values: Floats, weights: Floats) -> Floats:
    """Return the weighted mean, SD, median and quartiles, or NaN if the group is empty."""
    if not weights.any():
        return np.full(len(_NUMERIC_STATISTICS), np.nan)
    mean, sd = center_and_scale(values[:, None], weights)
    return np.concatenate([mean, sd, weighted_quantiles(values, weights, [0.5, 0.25, 0.75])])


def _as_text(table: pd.DataFrame) -> pd.DataFrame:
    """Write the table as a paper would, leaving out any row of missing values that has none."""
    rows = {}
    for name, of_variable in table.groupby("variable", sort=False):
        statistics = of_variable.droplevel("variable")
        if "sd" in statistics.index:
            rows[name, "mean (SD)"], rows[name, "median (quartiles)"] = _numbers_as_text(statistics)
        counts_and_percentages = statistics.drop(_NUMERIC_STATISTICS, errors="ignore")
        for statistic, by_group in counts_and_percentages.iterrows():
            if statistic != "missing" or by_group.any():
                template = "{:.1f}" if str(statistic).endswith("%") else "{:,.0f}"
                rows[name, statistic] = by_group.map(template.format)
    return pd.DataFrame(rows).T.rename_axis(table.index.names)


def _numbers_as_text(statistics: pd.DataFrame) -> tuple[pd.Series, pd.Series]:
    """Return "mean (SD)" and "median (quartiles)", with decimals for two figures of the SD."""
    largest_sd = statistics.loc["sd"].max() or 1.0
    decimals = int(np.clip(1 - np.floor(np.log10(largest_sd)), 0, _MOST_DECIMALS))
    text = statistics.map(lambda value: f"{value:z.{decimals}f}")
    quartiles = text.loc["lower quartile"] + ", " + text.loc["upper quartile"]
    mean_and_sd = text.loc["mean"] + " (" + text.loc["sd"] + ")"
    median_and_quartiles = text.loc["median"] + " (" + quartiles + ")"
    return mean_and_sd, median_and_quartiles
