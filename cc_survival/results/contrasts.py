"""Hazard ratios between profiles, and dose-response curves."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from cc_survival._arrays import Floats, ratio, weighted_quantiles
from cc_survival._messages import check_among, quote
from cc_survival.checks.answers import extrapolation
from cc_survival.checks.runner import warn_of
from cc_survival.fits.combinations import Combination
from cc_survival.fits.estimates import Kind, check_kind
from cc_survival.fits.regression import RegressionFit
from cc_survival.inputs.frames import as_frame, as_list
from cc_survival.results.plotting import band_label, empty_axes, log_ticks, noted, plot_curves

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_GRID_POINTS, _GRID_REACH = 100, (0.01, 0.99)


class ContrastMixin:
    """Comparisons of covariate profiles. With competing events they are for one cause."""

    _fitted: RegressionFit
    _fitted_with_errors: RegressionFit

    def contrast(
        self, X: Any, reference: Any, *, alpha: float | None = None, cause: Any = None
    ) -> pd.DataFrame:
        """Return the hazard ratio of each profile against a reference.

        Parameters
        ----------
        X : DataFrame or dict
            The profiles. A column that cancels may be left out of both them and the reference.
        reference : DataFrame, Series or dict
            One profile, or one for each of `X`.
        alpha : float, optional
            By default, the fitter's.
        cause : optional

        Returns
        -------
        DataFrame
            A row for each profile: its ``hazard ratio`` with the limits ``lower`` and ``upper``,
            its logarithm ``coef`` with ``se(coef)``, and ``p``.
        """
        fit, frame = self._fitted_with_errors.of_cause(cause), as_frame(X)
        matrix = _difference(fit, frame, as_frame(reference, "reference"), "Give it in both.")
        return pd.DataFrame(Combination(fit, matrix).ratios(fit.level(alpha)), frame.index)

    def dose_response(
        self,
        covariate: Any,
        values: Any = None,
        reference: float | None = None,
        *,
        at: Any = None,
        kind: Kind = "equal-precision",
        alpha: float | None = None,
        cause: Any = None,
    ) -> pd.DataFrame:
        """Return the hazard ratio over the range of a number, with a simultaneous band.

        Parameters
        ----------
        covariate : str
            A column of the data, in whatever terms the formula has it.
        values : array, optional
            By default, from the cohort's 1st percentile to its 99th.
        reference : float, optional
            By default, the cohort's median.
        at : dict, optional
            The value of any column that it interacts with.
        kind : {"equal-precision", "equal-width", "pointwise"}
        alpha, cause : optional

        Returns
        -------
        DataFrame
            Indexed by value, with the columns of `contrast`. The p-values are pointwise.
        """
        check_kind(kind)
        fit = self._fitted_with_errors.of_cause(cause)
        points, matrix = _curve(fit, covariate, values, reference, at)
        table = Combination(fit, matrix).ratios(fit.level(alpha), kind)
        against = f"Hazard ratios against {covariate} = {_reference(fit, covariate, reference):.4g}"
        note = f"{band_label(against, kind, fit.level(alpha))}. The p-values are pointwise."
        return noted(pd.DataFrame(table, pd.Index(points, name=covariate)), note)

    def dose_response_test(
        self, covariate: Any, *, at: Any = None, cause: Any = None
    ) -> pd.DataFrame:
        """Test whether a number has any effect, and whether its log hazard ratio is a line.

        Parameters
        ----------
        covariate, at, cause
            As for `dose_response`.

        Returns
        -------
        DataFrame
            The rows ``association`` and ``non-linearity``, with the columns of `wald_test`. The
            second is NaN unless the model can be both a straight line and a curve.
        """
        fit = self._fitted_with_errors.of_cause(cause)
        points, matrix = _curve(fit, covariate, _numbers(fit, covariate, every=True), None, at)
        line = np.column_stack([np.ones(len(points)), (points - points.mean()) / points.std()])
        size = np.linalg.norm(matrix, axis=0)
        scaled = ratio(matrix, size)
        whole, bent = (
            _row_space(own) * size
            for own in (scaled, scaled - line @ np.linalg.lstsq(line, scaled, rcond=None)[0])
        )
        tests = whole, bent[: len(bent) * (len(bent) < len(whole))]
        rows = [Combination(fit, own).wald_test() for own in tests]
        return pd.DataFrame(rows, pd.Index(["association", "non-linearity"], name="test"))

    def plot_dose_response(
        self,
        covariate: Any,
        values: Any = None,
        reference: float | None = None,
        *,
        at: Any = None,
        kind: Kind = "equal-precision",
        alpha: float | None = None,
        cause: Any = None,
        ax: "Axes | None" = None,
        **kwargs: Any,
    ) -> "Axes":
        """Plot `dose_response`, with the p-values of `dose_response_test`.

        Parameters
        ----------
        covariate, values, reference, at, kind, alpha, cause
            As for `dose_response`.
        ax : matplotlib.axes.Axes, optional
        **kwargs
            The style of the line, or settings of the axes such as ``xlabel``.

        Returns
        -------
        matplotlib.axes.Axes
        """
        table = self.dose_response(
            covariate, values, reference, at=at, kind=kind, alpha=alpha, cause=cause
        )
        table = table.iloc[:, :3].sort_index()
        labels = str(covariate), band_label("Hazard ratio", kind, self._fitted.level(alpha))
        kwargs.setdefault("legend", False)
        ax = plot_curves(table.iloc[:, :1], [table], labels, False, empty_axes(ax), **kwargs)
        ax.xaxis.label.set_parse_math("xlabel" in kwargs)
        ax.axhline(1, color="grey", linestyle="--", linewidth=1)
        tests = self.dose_response_test(covariate, at=at, cause=cause)["p"].dropna()
        lines = [
            f"{name}: p {'< 0.001' if p < 0.001 else f'= {p:.3f}'}" for name, p in tests.items()
        ]
        ax.set_title("\n".join(lines), loc="right", fontsize="small")
        return log_ticks(ax, "y")


def _row_space(matrix: Floats) -> Floats:
    _, sizes, rows = np.linalg.svd(matrix, full_matrices=False)
    return rows[sizes > 1e-8]


def _numbers(fit: RegressionFit, name: Any, every: bool = False) -> Floats:
    """Return a numeric covariate's fitted values or, if `every`, a spread of the distinct ones."""
    known = fit.encoding.covariates.fitted_values()
    check_among("covariate", [name], known)
    if known[name].dtype.kind not in "fiu":
        raise ValueError(
            f"Column {name!r} holds labels, so it has no dose. Compare them with contrast."
        )
    distinct = np.unique(known[name])
    return (
        np.append(distinct[: -1 : 1 + len(distinct) // 500], distinct[-1]) if every else known[name]
    )


def _reference(fit: RegressionFit, name: Any, given: Any) -> float:
    if given is None:
        return float(weighted_quantiles(_numbers(fit, name), fit.rows.weights, 0.5))
    return float(given)


def _curve(
    fit: RegressionFit, name: Any, values: Any, reference: Any, at: Any
) -> tuple[Floats, Floats]:
    fitted, weights = _numbers(fit, name), fit.rows.weights
    low, high = weighted_quantiles(fitted, weights, _GRID_REACH)
    reference = _reference(fit, name, reference)
    if values is None:
        values = np.union1d(np.linspace(low, high, _GRID_POINTS), reference)
    points = np.asarray(as_list(values), dtype=float)
    warn_of(extrapolation(name, fitted, np.append(points, reference)))
    frames = (pd.DataFrame(dict(at or {}) | {name: own}) for own in (points, [reference]))
    return points, _difference(fit, next(frames), next(frames), "Give its value in at=.")


def _difference(
    fit: RegressionFit, X: pd.DataFrame, reference: pd.DataFrame, remedy: str
) -> Floats:
    """Return the profiles' encoded covariates less the reference's."""
    if len(reference) not in (1, len(X)):
        raise ValueError(f"reference must be one profile, or one for each of the {len(X)}.")
    covariates, strata = fit.encoding.covariates, fit.encoding.strata
    for name in strata:
        if (
            name in X
            and name in reference
            and (X[name].to_numpy() != reference[name].to_numpy()).any()
        ):
            raise ValueError(f"The profiles differ in {name!r}, whose strata have no hazard ratio.")
    fitted = covariates.fitted_values()
    absent = {
        name: own
        for name, own in covariates.typical(fit.rows.weights).items()
        if name not in X and name not in reference
    }
    for own, other in ((X, reference), (reference, X)):
        if lone := [name for name in fitted if name in own and name not in other]:
            raise ValueError(
                f"Give {quote(lone)} in both the profile and its reference, or neither."
            )
    if unknown := [name for name in X.columns if name not in [*fitted, *strata] and absent]:
        check_among("The columns of a profile", unknown, fitted)

    def difference(filled: dict[Any, Any]) -> Floats:
        first, second = (
            covariates.transform(own.join(pd.DataFrame(filled, own.index)))
            for own in (X.reset_index(drop=True), reference.reset_index(drop=True))
        )
        matrix = np.zeros(first.shape)
        matrix[:, fit.ranking_columns] = (first - second)[:, fit.ranking_columns]
        return matrix

    matrix = difference(absent)
    for name, value in absent.items():
        others = fitted[name][fitted[name] != value]
        if len(others) and not np.allclose(
            difference(absent | {name: others[0]}), matrix, atol=1e-9 * np.abs(matrix).max()
        ):
            raise ValueError(
                f"The hazard ratio depends on {name!r}, through an interaction. {remedy}"
            )
    if matrix[:, : fit.proportional.start or 0].any():
        raise ValueError(
            f"{quote(fit.names[:1])} rescales time, so it has no hazard ratio. Hold it fixed."
        )
    return matrix
