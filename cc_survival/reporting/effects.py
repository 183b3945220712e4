"""Tables of an exposure's effect: by its quantiles, and by subgroup."""

import re
from functools import reduce
from itertools import compress
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from cc_survival._arrays import Floats, Ints, ratio, weighted_quantiles
from cc_survival._messages import ReliabilityWarning, quote, warn
from cc_survival.designs.balance import warn_if_unlike_roster
from cc_survival.designs.study import Study
from cc_survival.fits.combinations import Combination
from cc_survival.fits.regression import RegressionFit
from cc_survival.inputs.columns import distinct, locate, read_numbers, warn_of_untidy_labels
from cc_survival.inputs.frames import as_frame, as_list, column
from cc_survival.inputs.outcomes import RightCensored
from cc_survival.reporting.refits import Refits
from cc_survival.results.plotting import empty_axes, log_ticks, noted, plot_intervals

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_SUBGROUPS = 30
_FEWEST_CASES = 5
_COUNTS = "Cases are those sampled. Person-time is estimated for the cohort, with the weights."


def _rows_of(fit: RegressionFit, names: list[str]) -> Floats:
    """Return the rows of the identity that pick some terms' coefficients, ignoring spaces."""

    def bare(term: str) -> str:
        return re.sub(r"[\s`'\"]", "", term)

    ranked, identity = range(len(fit.names))[fit.ranking_columns], np.eye(len(fit.names))
    terms = {
        frozenset(map(bare, term.partition(": ")[2 * (fit.names.nlevels > 1)].split(":"))): own
        for term, own in fit.encoding.covariates.terms.items()
        if own[0] in ranked
    }
    found: list[Any] = [terms.get(frozenset(map(bare, name.split(":")))) for name in names]
    if None in found or min(map(min, found)) < (fit.proportional.start or 0):
        raise ValueError(f"The exposure must be one term with a hazard ratio; got {names[0]!r}.")
    return identity[np.concatenate(found)]


def _term(frame: pd.DataFrame, name: Any) -> str:
    return f"`{name}`" if name in frame.columns else str(name)


def _counts(fit: RegressionFit, study: Study, group: Any, n_groups: int) -> dict[str, Floats]:
    outcome, sample = study.outcome, study.sample
    event = fit.ranked(outcome).event if isinstance(outcome, RightCensored) else outcome.event
    counts = {"cases": np.bincount(group, sample.count[study.person] * event, n_groups).astype(int)}
    if isinstance(outcome, RightCensored) and sample.size_known:
        weights = sample.weights[study.person]
        if not np.allclose(weights[event], sample.count[study.person][event]):
            counts["weighted cases"] = np.bincount(group, weights * event, n_groups)
        time = outcome.duration - (0.0 if outcome.entry is None else outcome.entry)
        counts["person-time"] = np.bincount(group, time * weights, n_groups)
    return counts


def _with_counts_explained(table: pd.DataFrame, study: Study) -> pd.DataFrame:
    estimated = "person-time" in table and study.sample.by_chance.any()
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
        A regression fitter. Copies of it are fitted.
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
    """
    term = f"quantiles(`{exposure}`, {n_groups})"
    fits = Refits(fitter, df, (duration_col, event_col), options, term)
    read_numbers(column(fits.frame, exposure, "exposure").dropna())
    fit = fits.fit([term])
    study, cuts = fits.study(fit), next(iter(fit.encoding.covariates.cohort_terms.values())).cuts
    values, weights = read_numbers(study.frame[exposure]), study.last_row_weights()
    group = cuts.searchsorted(values)
    medians = np.array(
        [weighted_quantiles(values[group == k], weights[group == k], 0.5) for k in range(n_groups)]
    )
    steps = " + ".join(
        f"{float(rise)!r} * (`{exposure}` > {float(cut)!r})"
        for rise, cut in zip(np.diff(medians), cuts, strict=True)
    )
    trend = fits.fit([f"I({steps})"])
    for name in trend.encoding.covariates.names:
        if repr(float(cuts[0])) in name:
            fits.rename(name.rpartition(": ")[2], "the trend")
    slope = np.eye(len(trend.names))[trend.ranking_columns][trend.proportional][:1]
    matrix = np.vstack([np.zeros(len(fit.names)), _rows_of(fit, [term])])
    table = {"above": np.append(-np.inf, cuts), "up to": np.append(cuts, np.inf), "median": medians}
    table |= _counts(fit, study, group, n_groups) | Combination(fit, matrix).ratios(fit.level())
    fits.finish()
    labels = pd.Index([f"Q{k + 1}" for k in range(n_groups)], name=exposure)
    test = {"p for trend": Combination(trend, slope).wald_test()["p"]}
    return _with_counts_explained(pd.DataFrame(table | test, labels), study)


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
        Columns of labels.

    Returns
    -------
    DataFrame
        Indexed by ``variable`` and ``level``: the counts of `by_quantile`, the columns of
        ``contrast``, and ``p for interaction``. The columns are named after the coefficient, which
        shows the level that an exposure of labels is set to.
    """
    term = _term(as_frame(df, "df"), exposure)
    fits = Refits(fitter, df, (duration_col, event_col), options, term)
    overall = fits.fit([term])
    if len(own := _rows_of(overall, [term])) != 1:
        raise ValueError(
            f"The exposure {exposure!r} has {len(own)} coefficients; subgroups need one."
        )
    study = fits.study(overall)
    whole = _counts(overall, study, np.zeros(len(study.frame), dtype=np.intp), 1)
    tables = {
        "Overall": pd.DataFrame(whole | Combination(overall, own).ratios(overall.level()), [""])
    }
    for name in as_list(by):
        group, levels = _levels(_grouping(fits, study, name))
        fit, shifts = _interact(fits, overall, study, term, name, group, levels)
        matrix = _rows_of(fit, [term]) + np.vstack([0 * shifts[0], shifts])
        table = _counts(fit, study, group, len(levels)) | Combination(fit, matrix).ratios(
            fit.level()
        )
        if few := list(compress(levels, table["cases"] < _FEWEST_CASES)):
            warn(
                f"In {name!r}, the subgroup {quote(few)} has under {_FEWEST_CASES} sampled cases, "
                "so its hazard ratio and the test of interaction should not be trusted. Merge it "
                "with another.",
                ReliabilityWarning,
            )
        test = {"p for interaction": Combination(fit, shifts).wald_test()["p"]}
        tables[name] = pd.DataFrame(table | test, pd.Index(levels, dtype=object))
    fits.finish()
    compared = [own.name for own in overall.encoding.covariates.variables] + overall.encoding.strata
    others = [name for name in as_list(by) if name not in compared]
    warn_if_unlike_roster(study, others, with_outcome=False)
    coefficient = overall.encoding.covariates.names[own.argmax()]
    joined = pd.concat(tables, names=["variable", "level"]).rename_axis(columns=coefficient)
    return _with_counts_explained(joined, study)


def _grouping(fits: Refits, study: Study, name: Any) -> pd.Series:
    series = column(study.frame, name, "by")
    as_given = fits.frame[name].iloc[slice(None) if study.in_use is None else study.in_use]
    if as_given.isna().sum() > series.isna().sum():
        raise ValueError(
            f"Column {name!r} (by) is imputed, so its subgroups differ between imputations. Put "
            "its interaction with the exposure in the formula, and use contrast and wald_test."
        )
    return series


def _interact(
    fits: Refits,
    overall: RegressionFit,
    study: Study,
    term: str,
    name: Any,
    group: Ints,
    levels: list[Any],
) -> tuple[RegressionFit, Floats]:
    """Fit the exposure within groups, and return the rows of its shifts from the first group."""
    spread = np.full(len(fits.frame), np.nan)
    spread[slice(None) if study.in_use is None else study.in_use] = group
    flags = {
        re.sub(r"\W+", "_", f"in {name} {level} {k} ", flags=re.ASCII): (spread == k) + 0 * spread
        for k, level in enumerate(levels)
        if k
    }
    shown = {flag: f"{name}={level}" for flag, level in zip(flags, levels[1:], strict=True)}
    mains = list(compress(flags, _lacks_own_effect(fits, overall, study, name, group)))
    coefficient = overall.encoding.covariates.names[_rows_of(overall, [term]).argmax()]
    if len(mains) < len(flags) and "[T." in coefficient:
        # Without a group's own term, a formula would give the exposure's every level a column.
        raise ValueError(
            f"The model's strata, sets or other terms already hold groups of {name!r}. For those "
            f"subgroups, code the exposure {term} as 0 and 1."
        )
    crossed = [f"{term}:{flag}" for flag in flags]
    try:
        fit = fits.fit([term, *mains, *crossed], name, flags)
    except ValueError as error:
        detail = reduce(lambda text, pair: text.replace(*pair), shown.items(), str(error))
        raise ValueError(
            f"The subgroups of {name!r} cannot be fitted. The exposure must vary among the "
            f"sampled of each, so merge those in which it does not. In detail: {detail}"
        ) from error
    for flag, label in shown.items():
        fits.rename(flag, label)
    return fit, _rows_of(fit, crossed)


def _lacks_own_effect(
    fits: Refits, overall: RegressionFit, study: Study, name: Any, group: Ints
) -> list[bool]:
    """Tell, of each group but the first, whether the strata, sets and terms leave it one to fit."""
    covariates, sample = overall.encoding.covariates, study.sample
    adjusting = [
        position
        for term, own in covariates.terms.items()
        for position in own
        if fits.columns_in(term) != {name} and position >= (overall.proportional.start or 0)
    ]
    cells = [study.frame[own].to_numpy() for own in overall.encoding.strata]
    cells.append(sample.comparison_group[study.person])
    flags = group[:, None] == np.arange(1, group.max() + 1)
    both = pd.DataFrame(np.hstack([covariates.transform(study.frame)[:, adjusting], flags]))
    centred = (both - both.groupby(cells).transform("mean")).to_numpy()
    scaled = ratio(centred, np.linalg.norm(centred, axis=0))
    ranks = [
        np.linalg.matrix_rank(scaled[:, :end], tol=1e-7) if end else 0
        for end in range(len(adjusting), scaled.shape[1] + 1)
    ]
    return list(np.diff(ranks) > 0)


def _levels(series: pd.Series) -> tuple[Ints, list[Any]]:
    group, levels = distinct(series)
    warn_of_untidy_labels(series, levels)
    if (missing := group < 0).any():
        raise ValueError(
            f"Column {series.name!r} (by) is missing in {locate(series, missing)}. Give them a "
            "label of their own, with fillna('unknown')."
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
