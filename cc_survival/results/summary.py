"""The coefficient tables of the regression fitters, in lifelines' names."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import stats
from scipy.special import log_ndtr, ndtr, ndtri, stdtr, stdtrit
from sklearn import get_config
from sklearn.utils import estimator_html_repr

from cc_survival._arrays import Floats
from cc_survival._messages import check_among, quote
from cc_survival.checks.reliability import doubtful_coefficients
from cc_survival.fits.combinations import Combination
from cc_survival.fits.pooling import average, stacked
from cc_survival.fits.regression import RegressionFit
from cc_survival.fits.reliability import freedom_of_errors, influence_of_people
from cc_survival.inputs.frames import as_list
from cc_survival.results.plotting import plot_intervals
from cc_survival.results.printing import Report

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class SummaryMixin:
    """Coefficients, their uncertainty, and ways to show them."""

    _fitted: RegressionFit
    _fitted_with_errors: RegressionFit

    def _series(self, values: Floats, name: str) -> pd.Series:
        return pd.Series(values, self._fitted.names, name=name, copy=True)

    @property
    def params_(self) -> pd.Series:
        """The coefficients."""
        return self._series(self._fitted.model.coef, "coef")

    @property
    def coef_(self) -> Floats:
        """The coefficients as scikit-learn's feature selectors read them.

        If each belongs to one input column they follow the columns, with 0 for any that is not a
        covariate. Otherwise they are in the order of `params_`.
        """
        params, columns = self.params_, list(map(str, self._fitted.encoding.input_columns))
        params = params.iloc[self._fitted.ranking_columns]
        params.index = params.index.get_level_values(-1)
        aligned = self._fitted.analysis.source.columns is None and params.index.isin(columns).all()
        return (params.reindex(columns, fill_value=0.0) if aligned else params).to_numpy()

    @property
    def hazard_ratios_(self) -> pd.Series:
        """The exponentials of the coefficients. A factor that rescales time is left out."""
        with np.errstate(over="ignore"):
            return self._series(np.exp(self._fitted.model.coef), "exp(coef)").iloc[
                self._fitted.proportional
            ]

    @property
    def variance_matrix_(self) -> pd.DataFrame:
        """The covariance of the coefficients."""
        return pd.DataFrame(
            self._fitted_with_errors.uncertainty.covariance,
            self._fitted_with_errors.names,
            self._fitted_with_errors.names,
            copy=True,
        )

    @property
    def standard_errors_(self) -> pd.Series:
        """The standard errors. NaN marks a coefficient that a penalty holds at zero."""
        variance = np.diag(self._fitted_with_errors.uncertainty.covariance)
        return self._series(np.sqrt(np.where(variance > 0, variance, np.nan)), "se")

    @property
    def confidence_intervals_(self) -> pd.DataFrame:
        """The confidence limits of the coefficients."""
        uncertainty, tail = (
            self._fitted_with_errors.uncertainty,
            self._fitted_with_errors.level() / 2,
        )
        replicates = uncertainty.replicates
        if uncertainty.percentile and replicates is not None and not np.isnan(replicates).all():
            limits = np.nanquantile(replicates, [tail, 1 - tail], axis=0).T
        else:
            freedom = uncertainty.degrees_of_freedom
            critical = -(ndtri(tail) if freedom is None else stdtrit(freedom, tail))
            reach = np.outer(self.standard_errors_ * critical, [-1, 1])
            limits = self._fitted_with_errors.model.coef[:, None] + reach
        names = [f"{self._percent} {side}-bound" for side in ("lower", "upper")]
        return pd.DataFrame(limits, self._fitted_with_errors.names, names)

    @property
    def sampling_share_(self) -> pd.Series:
        """The share of each variance that measuring the whole cohort would remove.

        `Linearization`, `Jackknife` and `Asymptotic` give it; under other strategies it is NaN.
        """
        part = self._fitted.sampling_variance()
        share = (np.nan if part is None else part) / self.standard_errors_.to_numpy() ** 2
        return self._series(np.minimum(share, 1.0), "sampling share")

    @property
    def reliability_(self) -> pd.DataFrame:
        """For each coefficient, what says whether its interval can be trusted.

        The columns are the ``likely bias`` from sparse risk sets, and ``bias / se``; the likely
        ``true se / se``; the effective ``degrees of freedom``; the index of the ``most
        influential`` person, and their ``influence / se``; the median number of ``controls at
        risk``; and whether the interval is ``trusted``. If one is not, `fit` warns.
        """
        fit = self._fitted
        reliability = fit.reliability
        first_rows = np.unique(fit.rows.person, return_index=True)[1]
        influence = average(influence_of_people(each) for each in fit.completed)
        most = np.abs(influence).argmax(axis=0)
        columns = {
            "likely bias": reliability.bias,
            "bias / se": reliability.bias / reliability.error,
            "true se / se": reliability.shortfall,
            "degrees of freedom": average(freedom_of_errors(each) for each in fit.completed),
            "most influential": list(fit.rows.index[first_rows[most]]),
            "influence / se": influence[most, np.arange(len(most))] / reliability.error,
            "controls at risk": fit.controls_at_risk(),
            "trusted": ~doubtful_coefficients(reliability),
        }
        return pd.DataFrame(columns, fit.names)

    @property
    def bootstrap_params_(self) -> pd.DataFrame:
        """The coefficients of each bootstrap replicate, with NaN for one that failed.

        After imputation, one imputation's replicates follow another's.
        """
        fit = self._fitted_with_errors
        replicates = [each.uncertainty.replicates for each in fit.completed]
        if replicates[0] is None:
            raise AttributeError(
                "bootstrap_params_ needs a bootstrap, as in MultiplierBootstrap()."
            )
        return stacked([pd.DataFrame(rows, columns=fit.names) for rows in replicates])

    @property
    def _percent(self) -> str:
        return f"{100 * (1 - self._fitted.level()):g}%"

    @property
    def summary(self) -> pd.DataFrame:
        """The coefficient table, with lifelines' columns, and `effect` if not all are ratios."""
        coef, error, level = (
            self._fitted.model.coef,
            self.standard_errors_.to_numpy(),
            self._percent,
        )
        lower, upper = self.confidence_intervals_.to_numpy().T
        z, freedom = coef / error, self._fitted.uncertainty.degrees_of_freedom
        size = -np.abs(z)
        tail = ndtr(size) if freedom is None else stdtr(freedom, size)
        log_tail = log_ndtr(size) if freedom is None else stats.t.logcdf(size, freedom)
        with np.errstate(over="ignore"):
            table: dict[str, Any] = {
                "coef": coef,
                "exp(coef)": np.exp(coef),
                "se(coef)": error,
                f"coef lower {level}": lower,
                f"coef upper {level}": upper,
                f"exp(coef) lower {level}": np.exp(lower),
                f"exp(coef) upper {level}": np.exp(upper),
                "cmp to": np.zeros(len(coef)),
                "z": z,
                "p": 2 * tail,
                "-log2(p)": -1 - log_tail / np.log(2),
            }
        return pd.DataFrame(table | self._fitted.extra_columns(), self._fitted.names)

    def _printed_table(self) -> pd.DataFrame:
        table = self.summary
        if "effect" in table:
            table.insert(0, "effect", table.pop("effect"))
        if (freedom := self._fitted.uncertainty.degrees_of_freedom) is not None:
            table["df"] = freedom
        if self._fitted.sampling_variance() is not None:
            table["sampling share"] = self.sampling_share_
        return table

    def _report(self, columns: Any = None, **extra_facts: Any) -> Report:
        fit, table = self._fitted, self._printed_table()
        facts = fit.facts()
        if fit.encoding.strata:
            facts["baseline strata"] = quote(fit.encoding.strata)
        if fit.completed[0].uncertainty.replicates is not None:
            facts["failed replicates"] = fit.n_failed_replicates
        check_among("columns", as_list(columns), table.columns)
        table = table if columns is None else table[as_list(columns)]
        notes = fit.notes()
        if "sampling share" in table:
            notes.append("sampling share: the part of the variance due to not measuring everyone.")
        return Report.of(fit, table, notes, facts | extra_facts)

    def print_summary(
        self, decimals: int = 2, style: str | None = None, columns: Any = None, **kwargs: Any
    ) -> None:
        """Print the design, the method, the variance and the coefficient table.

        Parameters
        ----------
        decimals : int, default 2
        style : {"ascii", "html", "latex"}, optional
        columns : list of str, optional
            The columns of the table to show.
        **kwargs
            More lines for the heading, such as the name of the data set.
        """
        print(self._report(columns, **kwargs).render(decimals, style))

    def _repr_html_inner(self) -> str:
        # scikit-learn's notebook hook: its diagram before fitting, and our summary after.
        if hasattr(self, "_fitted"):
            return self._report().render(2, "html")
        return estimator_html_repr(self)

    def _repr_mimebundle_(self, **kwargs: Any) -> dict[str, str]:
        html = (
            {"text/html": self._repr_html_inner()} if get_config()["display"] == "diagram" else {}
        )
        return {"text/plain": repr(self)} | html

    def wald_test(self, terms: Any = None) -> pd.DataFrame:
        """Test that all the coefficients of a term, such as a categorical, are zero.

        Likelihood-ratio tests do not hold for a weighted likelihood; use this instead.

        Parameters
        ----------
        terms : str or list of str, optional
            Terms, columns or coefficients to test together. By default each term has its test.

        Returns
        -------
        DataFrame
            A row for each test, with ``test_statistic``, ``df`` and ``p``. Under `Jackknife`
            it is an F test, with the ``denominator df``.
        """
        fit = self._fitted_with_errors
        covariates = fit.encoding.covariates
        tests = covariates.terms
        if terms is not None:
            known = {name: [position] for position, name in enumerate(covariates.names)} | tests
            names = [str(name) for name in as_list(terms)]
            terms = [name if name in known else covariates.term_of_column(name) for name in names]
            unknown = [name for name, term in zip(names, terms, strict=True) if term not in known]
            if unknown or not names:
                raise ValueError(
                    f"The model has no term {quote(unknown)}. It has {quote(tests, 20)}."
                )
            tests = {" + ".join(terms): sorted({j for term in terms for j in known[term]})}
        identity = np.eye(len(fit.model.coef))
        rows = [Combination(fit, identity[positions]).wald_test() for positions in tests.values()]
        return pd.DataFrame(rows, pd.Index(list(tests), name="term"))

    def plot(
        self,
        columns: Any = None,
        hazard_ratios: bool = False,
        ax: "Axes | None" = None,
        **errorbar_kwargs: Any,
    ) -> "Axes":
        """Plot the coefficients with their confidence intervals.

        Parameters
        ----------
        columns : list of str, optional
            The coefficients to show, in order. By default all, sorted by size.
        hazard_ratios : bool, default False
            Whether to show their exponentials.
        ax : matplotlib.axes.Axes, optional
        **errorbar_kwargs
            Passed to matplotlib's ``errorbar``.

        Returns
        -------
        matplotlib.axes.Axes
        """
        columns = None if columns is None else [str(name) for name in as_list(columns)]
        table = pd.concat([self.params_, self.confidence_intervals_], axis=1)
        table.index = pd.Index(self._fitted.encoding.covariates.names)
        check_among("columns", as_list(columns), table.index)
        table = table.sort_values("coef") if columns is None else table.loc[as_list(columns)[::-1]]
        table, name = self._fitted.label_effects(table)
        label = f"{name if hazard_ratios else f'log({name})'} ({self._percent} CI)"
        shown = np.exp(table) if hazard_ratios else table
        return plot_intervals(shown, float(hazard_ratios), label, ax, **errorbar_kwargs)
