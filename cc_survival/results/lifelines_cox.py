"""The rest of the attributes and methods of lifelines' Cox fitter."""

from typing import Any, NoReturn

import numpy as np
import pandas as pd
from lifelines.statistics import StatisticalResult

from cc_survival._arrays import Floats
from cc_survival.fits.cox import CoxFit
from cc_survival.fits.pooling import average, pooled_likelihood_ratio
from cc_survival.fits.regression import RegressionFit
from cc_survival.models.concordance import concordance


class LifelinesCoxMixin:
    """What code written for lifelines reads from a Cox fit. Rows are the sampled ones."""

    _fitted: RegressionFit

    def _by_row(self, values: Floats, name: str) -> pd.Series:
        return pd.Series(values, self._fitted.rows.index, name=name, copy=True)

    @property
    def durations(self) -> pd.Series:
        """Each row's duration."""
        return self._by_row(self._fitted.completed[0].outcome.duration, "duration")

    @property
    def event_observed(self) -> pd.Series:
        """Whether each row ends in an event."""
        return self._by_row(self._fitted.completed[0].outcome.event, "event")

    @property
    def weights(self) -> pd.Series:
        """Each row's weight under the design."""
        return self._by_row(self._fitted.sample.weights[self._fitted.rows.person], "weights")

    @property
    def strata(self) -> list[Any] | None:
        """The columns of the baseline strata."""
        return list(self._fitted.encoding.strata) or None

    @property
    def timeline(self) -> Floats:
        """The times of the baseline frames."""
        return self._fitted.table_times.copy()

    @property
    def concordance_index_(self) -> float:
        """Harrell's concordance of the fitted rows, with the design's weights."""
        if not self._fitted.sample.size_known:
            raise AttributeError("concordance_index_ needs cohort_size= or the whole roster.")
        return average(_concordance(fit) for fit in self._fitted.completed)

    def _log_likelihoods(self, coef: Floats | None, asked: str, error: type[Exception]) -> Floats:
        """Return each imputation's, at some coefficients or else at its own."""
        fit, sample = self._fitted, self._fitted.sample
        weighted = (
            sample.sampled_at_random.any()
            or not sample.size_known
            or sample.analysis_weight is not None
        )
        if weighted or sample.cluster is not None or fit.is_penalized:
            raise error(
                f"{asked} needs a true likelihood, which a sampled, weighted, clustered or "
                "penalised fit lacks. Test terms with wald_test(), and compare models by their "
                "cross-validated score()."
            )
        models = [each.model for each in fit.completed]
        terms = (model.likelihood.terms(model.coef if coef is None else coef) for model in models)
        return np.array([of_model.log_likelihood for of_model in terms])

    @property
    def log_likelihood_(self) -> float:
        """The partial log-likelihood, for an unweighted and unpenalised whole cohort only."""
        return float(self._log_likelihoods(None, "log_likelihood_", AttributeError).mean())

    @property
    def AIC_partial_(self) -> float:
        """Akaike's criterion, for an unweighted and unpenalised whole cohort only."""
        log_likelihood = self._log_likelihoods(None, "AIC_partial_", AttributeError).mean()
        return float(2 * len(self._fitted.names) - 2 * log_likelihood)

    def log_likelihood_ratio_test(self) -> StatisticalResult:
        """Test that every coefficient is zero, for an unweighted and unpenalised whole cohort only.

        After imputation it is Meng and Rubin's (1992) pooled test.

        Returns
        -------
        lifelines.statistics.StatisticalResult
        """
        coef, name = self._fitted.model.coef, "log-likelihood ratio test"
        at_null, at_own, at_pooled = (
            self._log_likelihoods(point, f"A {name}", ValueError)
            for point in (0 * coef, None, coef)
        )
        statistic, p = pooled_likelihood_ratio(
            list(2 * (at_own - at_null)), list(2 * (at_pooled - at_null)), len(coef)
        )
        return StatisticalResult(p, statistic, test_name=name, degrees_freedom=len(coef))

    def predict_hazard(self, *args: Any, **kwargs: Any) -> NoReturn:
        """Refuse: a step baseline has no hazard. Use `predict_cumulative_hazard`."""
        raise NotImplementedError("A step baseline has no hazard. Use predict_cumulative_hazard.")

    def compute_followup_hazard_ratios(self, *args: Any, **kwargs: Any) -> NoReturn:
        """Refuse: cutting follow-up short changes who is sampled. Use `check_assumptions`."""
        raise NotImplementedError(
            "Cutting follow-up short turns sampled cases into controls, which the design's weights "
            "do not allow for. Use check_assumptions to see how a hazard ratio changes with time."
        )


def _concordance(fit: CoxFit) -> float:
    rows, outcome = fit.model.rows, fit.outcome
    weights = fit.sample.weights[fit.rows.person]
    risk = np.empty(len(outcome.event))
    risk[rows.source] = fit.risk_score(rows.X, rows.source)
    return concordance(outcome.duration, outcome.event, outcome.entry, risk, weights, weights)
