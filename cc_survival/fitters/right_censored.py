"""What the two pseudo-likelihood fitters, Cox and accelerated hazards, share."""

from typing import Any

import numpy as np

from cc_survival._arrays import Floats, Ints
from cc_survival._messages import check_choice, warn
from cc_survival.designs.study import Study
from cc_survival.fitters import methods
from cc_survival.fitters.regression_bands import RegressionFitter
from cc_survival.inputs.outcomes import RightCensoredColumns
from cc_survival.models.layout import Layout
from cc_survival.models.partial_likelihood import PartialLikelihood
from cc_survival.variance import WacholderBootstrap


class PseudoLikelihoodFitter(RegressionFitter):
    """A regression on right-censored data, with a choice of estimator and of ties."""

    method: str
    ties: str
    _methods: tuple[str, ...] = tuple(methods.METHODS)

    def _start_fit(self) -> None:
        super()._start_fit()
        check_choice("method", self.method, self._methods)
        check_choice("ties", self.ties, ("efron", "breslow"))

    def _outcome_columns(self, first: Any, **named: Any) -> RightCensoredColumns:
        return RightCensoredColumns(first, **named)

    def _rows_in_use(self, study: Study) -> Study:
        return methods.rows_in_use(self.method, study)

    def _check_strategy(self, study: Study) -> None:
        method = methods.METHODS[self.method]
        cut = methods.needs_last_rows_only(self.method, study)
        if isinstance(self.variance, WacholderBootstrap) and (cut or method.own_time == "swap"):
            raise ValueError(
                "WacholderBootstrap moves cases into the subcohort, so it is not justified for "
                f"method={self.method!r}{' with start-stop rows' * cut}. Use MultiplierBootstrap()."
            )

    def _warn_of_empty_risk_sets(self, likelihood: PartialLikelihood) -> None:
        if likelihood.empty is not None and likelihood.empty.any():
            warn(
                f"{likelihood.empty.sum()} events have no subcohort member at risk, so "
                f"method={self.method!r} leaves them out. method='ipw' uses every event."
            )

    def _likelihood_at_fit(
        self, layout: Layout, weights: Floats, study: Study, X: Floats, stratum: Ints
    ) -> float:
        raise NotImplementedError

    def _log_likelihood(self, study: Study) -> float:
        # One criterion for all estimators lets a search compare them. It falls back on the
        # subcohort's risk sets only where the design's weights cannot be applied.
        cut = methods.needs_last_rows_only(self.method, study)
        name = "borgan-1" if cut or not study.sample.size_known else "ipw"
        if not study.sample.case.any():
            return 0.0
        layout = methods.layout_of(name, study, self.ties, np.random.default_rng(0))
        weights = methods.fixed_weighting(name, study.sample).weights
        return self._likelihood_at_fit(layout, weights, study, *self._fitted.encoding(study.frame))

    def _model_facts(self) -> dict[str, Any]:
        return {"method": self.method, "ties": self.ties}
