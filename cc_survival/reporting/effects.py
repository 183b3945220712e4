"""Tables of an exposure's effect: by its quantiles, and by subgroup."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from cc_survival._arrays import Floats, Ints, ratio, weighted_quantiles
from cc_survival._messages import check_whole_number
from cc_survival.checks.reliability import few_cases
from cc_survival.checks.runner import warn_of
from cc_survival.checks.sampling import unlike_roster
from cc_survival.checks.values import check_labels
from cc_survival.designs.study import Study
from cc_survival.fits.combinations import Combination
from cc_survival.fits.competing import CompetingFit
from cc_survival.fits.pooling import average
from cc_survival.fits.regression import RegressionFit
from cc_survival.formulas.covariates import Covariates
from cc_survival.formulas.terms import Subgroups, Term
from cc_survival.inputs.columns import distinct, locate, match_labels, read_numbers
from cc_survival.inputs.frames import as_list, column
from cc_survival.inputs.outcomes import RightCensored
from cc_survival.reporting.refits import Refits
from cc_survival.results.plotting import empty_axes, log_ticks, noted, plot_intervals

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_SUBGROUPS = 30
_COUNTS = "Cases are those sampled. Person-time is estimated for the cohort, with the weights."


def _covariates_of_interest(fit: RegressionFit) -> tuple[Covariates, int]:
    """Return the covariates of the event of interest, and where their coefficients start."""
    first = fit.completed[0]
    if isinstance(first, CompetingFit):
        return first.parts[first.interest].encoding.covariates, first.ranking_columns.start
    return first.encoding.covariates, 0


def _rows_of(fit: RegressionFit, term: Term) -> Floats:
    """Return the rows of the identity that pick a term's coefficients."""
    covariates, start = _covariates_of_interest(fit)
    if term.columns == [covariates.formula.treatment]:
        raise ValueError(
            f"The exposure must be one term with a hazard ratio; got {term.label!r}, which "
            "rescales time."
        )
    return np.eye(len(fit.names))[start + np.array(covariates.positions_of(term))]


def _counts(
    fit: RegressionFit, study: Study, groups: list[Ints], n_groups: int
) -> dict[str, Floats]:
    """Return the cases and the person-time by group, as means over each imputation's `groups`."""
    outcome, sample = study.outcome, fit.sample

    def totals(by_row: Floats) -> Floats:
        return average(np.bincount(group, by_row, n_groups) for group in groups)

    event = fit.ranked(outcome).event if isinstance(outcome, RightCensored) else outcome.event
    people = sample.count[study.person]
    cases = totals(people * event)
    counts = {"cases": cases if (cases % 1).any() else cases.astype(int)}
    if isinstance(outcome, RightCensored) and sample.size_known:
        weights = sample.weights[study.person]
        if not np.allclose(weights[event], people[event]):
            counts["weighted cases"] = totals(weights * event)
        time = outcome.duration - (0.0 if outcome.entry is None else outcome.entry)
        counts["person-time"] = totals(time * weights)
    return counts


@dataclass(frozen=True)
class _GroupMedians:
    """Gives each value the median of its group, of those between some `cuts`."""

    cuts: Floats
    medians: Floats

    def __call__(self, values: Any) -> Floats:
        return self.medians[self.cuts.searchsorted(values)]


def _with_counts_explained(table: pd.DataFrame, study: Study) -> pd.DataFrame:
    estimated = "person-time" in table and study.sample.sampled_at_random.any()
    return noted(table, _COUNTS) if estimated else table


def by_quantile(
    fitter: Any,
    df: Any,
    duration_col: Any,
    event_col: Any,
    exposure: Any,
    n_groups: int = 4,
    **options: Any,
) -> pd.DataFrame:
    """Return hazard ratios by an exposure's quantiles in the cohort, with a test for trend.

    Parameters
    ----------
    fitter : fitter
        A regression fitter, perhaps `MultiplyImputed`. It is not changed.
    df, duration_col, event_col
        As for its `fit`.
    exposure : str
        A numeric column.
    n_groups : int, default 4
    **options
        The other arguments of `fit`. Their ``formula`` has what to adjust for, and any term
        of the exposure alone is left out of it. If the fitter is fitted, its own arguments are
        the defaults; ``formula=""`` gives crude ratios.

    Returns
    -------
    DataFrame
        For each group: its range, ``above`` and ``up to``, and its ``median``; the sampled
        ``cases``; the cohort's ``person-time``, estimated with the weights; and the columns of
        ``contrast``, against the lowest group. ``p for trend`` tests the slope over the groups'
        medians. If the cases have weights too, a rate is ``weighted cases`` over person-time.
        If the exposure is imputed, the counts and medians are means over the imputations.
    """
    refits = Refits(fitter, "by_quantile", df, (duration_col, event_col), options)
    check_whole_number("n_groups", n_groups, 2)
    read_numbers(column(refits.frame, exposure, "exposure").dropna())
    term = Term.of_quantiles(exposure, n_groups)
    adjusting = refits.adjusting_terms(term)
    fit = refits.fit([term, *adjusting])
    study = replace(refits.study, sample=fit.sample)
    cuts = _covariates_of_interest(fit)[0].cohort_terms[term.label].cuts
    completed = [read_numbers(each) for each in refits.completed_columns(fit, exposure, "exposure")]
    groups = [cuts.searchsorted(values) for values in completed]
    weights = study.last_row_weights()
    medians = average(
        np.array(
            [
                weighted_quantiles(values[group == k], weights[group == k], 0.5)
                for k in range(n_groups)
            ]
        )
        for values, group in zip(completed, groups, strict=True)
    )
    trend = Term.of_function("the trend", exposure, _GroupMedians(cuts, medians))
    trend_fit = refits.fit([trend, *adjusting])
    refits.finish()
    against_lowest = np.vstack([np.zeros(len(fit.names)), _rows_of(fit, term)])
    table = {
        "above": np.append(-np.inf, cuts),
        "up to": np.append(cuts, np.inf),
        "median": medians,
        **_counts(fit, study, groups, n_groups),
        **Combination(fit, against_lowest).ratios(fit.level()),
        "p for trend": Combination(trend_fit, _rows_of(trend_fit, trend)).wald_test()["p"],
    }
    labels = pd.Index([f"Q{k + 1}" for k in range(n_groups)], name=exposure)
    return _with_counts_explained(pd.DataFrame(table, labels), study)


def subgroups(
    fitter: Any, df: Any, duration_col: Any, event_col: Any, exposure: Any, by: Any, **options: Any
) -> pd.DataFrame:
    """Return an exposure's hazard ratio overall and in subgroups, with tests of interaction.

    Each grouping has one fit to the whole sample, with its own effect and its interaction with
    the exposure. The other covariates' effects are shared. The model may already hold the groups
    in its strata, its matched sets or its other terms.

    Parameters
    ----------
    fitter, df, duration_col, event_col, **options
        As for `by_quantile`.
    exposure : str
        A column or a term with one coefficient, such as ``"per_sd(marker)"``.
    by : str or list of str
        Columns of labels. They may be among those that are imputed.

    Returns
    -------
    DataFrame
        Indexed by ``variable`` and ``level``: the counts of `by_quantile`, the columns of
        ``contrast``, and ``p for interaction``. The columns are named after the coefficient, which
        shows the level that an exposure of labels is set to.
    """
    refits = Refits(fitter, "subgroups", df, (duration_col, event_col), options)
    term = refits.read_exposure(exposure)
    overall = refits.fit([term, *refits.adjusting_terms(term)])
    slope = _rows_of(overall, term)
    if len(slope) != 1:
        raise ValueError(
            f"The exposure {exposure!r} has {len(slope)} coefficients; subgroups need one."
        )
    study = refits.study
    everyone = [np.zeros(len(study.frame), dtype=np.intp)]
    table = _counts(overall, study, everyone, 1) | Combination(overall, slope).ratios(
        overall.level()
    )
    tables = {"Overall": pd.DataFrame(table, [""])}
    for name in as_list(by):
        tables[name] = _within_groups(refits, overall, term, name)
    refits.finish()
    not_yet_compared = [name for name in as_list(by) if name not in overall.analysis.model_columns]
    warn_of(unlike_roster(study, not_yet_compared, with_outcome=False))
    coefficient = overall.encoding.covariates.names[slope.argmax()]
    joined = pd.concat(tables, names=["variable", "level"]).rename_axis(columns=coefficient)
    return _with_counts_explained(joined, study)


def _within_groups(refits: Refits, overall: RegressionFit, term: Term, name: Any) -> pd.DataFrame:
    """Return the rows of `subgroups` for one column."""
    group, levels = _levels(refits.completed_columns(overall, name, "by")[0])
    with_main_effect = _groups_without_effects(refits, overall, name, group)
    # The groups' own effects take the place of any terms of their column.
    adjusting = [other for other in refits.adjusting_terms(term) if other.columns != [name]]
    try:
        fit = refits.fit([term, *adjusting], Subgroups(term, name, tuple(levels), with_main_effect))
    except ValueError as error:
        raise ValueError(
            f"The subgroups of {name!r} cannot be fitted. The exposure must vary among the "
            f"sampled of each, so merge those in which it does not. In detail: {error}"
        ) from error
    shifts = _rows_of(fit, _covariates_of_interest(fit)[0].formula.all_terms[-1])
    slopes = _rows_of(fit, term) + np.vstack([np.zeros(len(fit.names)), shifts])
    groups = [
        match_labels(each.to_frame(), [name], levels, "by")
        for each in refits.completed_columns(fit, name, "by")
    ]
    counts = _counts(fit, refits.study, groups, len(levels))
    warn_of(few_cases(name, levels, counts["cases"]))
    table = {
        **counts,
        **Combination(fit, slopes).ratios(fit.level()),
        "p for interaction": Combination(fit, shifts).wald_test()["p"],
    }
    return pd.DataFrame(table, pd.Index(levels, dtype=object))


def _groups_without_effects(
    refits: Refits, overall: RegressionFit, name: Any, group: Ints
) -> tuple[int, ...]:
    """Return the groups after the first that no stratum, set or other term already holds."""
    study = refits.study
    frame = next(overall.completed_frames(refits.frame))
    frame = frame if study.in_use is None else frame[study.in_use]
    covariates = _covariates_of_interest(overall)[0]
    adjusting = [
        position
        for term in covariates.formula.terms
        if term.columns != [name]
        for position in covariates.positions_of(term)
    ]
    cells = [frame[stratum].to_numpy() for stratum in overall.encoding.strata]
    cells.append(study.sample.comparison_group[study.person])
    indicators = group[:, None] == np.arange(1, group.max() + 1)
    both = pd.DataFrame(np.hstack([covariates.transform(frame)[:, adjusting], indicators]))
    centred = (both - both.groupby(cells).transform("mean")).to_numpy()
    scaled = ratio(centred, np.linalg.norm(centred, axis=0))
    ranks = [
        np.linalg.matrix_rank(scaled[:, :end], tol=1e-7) if end else 0
        for end in range(len(adjusting), scaled.shape[1] + 1)
    ]
    return tuple((1 + np.flatnonzero(np.diff(ranks))).tolist())


def _levels(series: pd.Series) -> tuple[Ints, list[Any]]:
    group, levels = distinct(series)
    warn_of(check_labels(series, levels))
    if (missing := group < 0).any():
        raise ValueError(
            f"Column {series.name!r} (by) is missing in {locate(series, missing)}. Give them a "
            "label of their own, with fillna('unknown'), or impute it with MultiplyImputed."
        )
    if not 2 <= len(levels) <= _MOST_SUBGROUPS:
        raise ValueError(
            f"Column {series.name!r} (by) has {len(levels)} levels, where subgroups need 2 to "
            f"{_MOST_SUBGROUPS}. Group a number with pd.cut."
        )
    return group, levels


def plot_subgroups(
    table: pd.DataFrame, *, ax: "Axes | None" = None, **errorbar_kwargs: Any
) -> "Axes":
    """Draw a forest plot of the table of `subgroups` or `by_quantile`.

    Parameters
    ----------
    table : DataFrame
    ax : matplotlib.axes.Axes, optional
    **errorbar_kwargs
        Passed to matplotlib's ``errorbar``.

    Returns
    -------
    matplotlib.axes.Axes
    """
    keys = [
        as_list(key) if table.index.nlevels > 1 else [table.index.name, key] for key in table.index
    ]
    labels = [f"{name}: {level}" if level != "" else str(name) for name, level in keys]
    ratios = table[["hazard ratio", "lower", "upper"]].set_axis(labels)[::-1]
    label = "Hazard ratio" + f" of {table.columns.name}" * (table.columns.name is not None)
    ax = log_ticks(plot_intervals(ratios, 1.0, label, empty_axes(ax), **errorbar_kwargs), "x")
    tests, notes = table.filter(like="p for"), []
    for k, (value, lower, upper) in enumerate(ratios.to_numpy()[::-1]):
        notes.append(f"{value:.2f} ({lower:.2f} to {upper:.2f})" if upper > lower else "reference")
        if (
            tests.shape[1]
            and not np.isnan(p := tests.iat[k, 0])
            and (not k or keys[k][0] != keys[k - 1][0])
        ):
            notes[-1] += f"\n{tests.columns[0]} " + ("< 0.001" if p < 0.001 else f"{p:.3f}")
    right = ax.secondary_yaxis("right")
    right.set_yticks(np.arange(len(notes)), notes[::-1], fontsize="small")
    right.tick_params(length=0)
    return ax
