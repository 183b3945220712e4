"""Linear combinations of a fit's coefficients, under the covariance that its strategy gave."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from cc_survival._arrays import Floats, matrix_root, ratio
from cc_survival.fits.estimates import Estimate, JointEstimate
from cc_survival.fits.fit import Fit
from cc_survival.models.solvers.newton import invert
from cc_survival.variance.streams import Stream, generator
from cc_survival.variance.uncertainty import CurveErrors, Scale

# These draws are cheap, so there are enough for the seed not to matter.
_N_DRAWS = 20_000


@dataclass(frozen=True)
class Combination:
    """``matrix @ coef``. It serves as its own source of errors."""

    fit: Fit
    matrix: Floats

    @property
    def values(self) -> Floats:
        """The estimates."""
        return self.matrix @ self.fit.model.coef

    @property
    def covariance(self) -> Floats:
        """Their covariance."""
        return self.matrix @ self.fit.uncertainty.covariance @ self.matrix.T

    @property
    def freedom(self) -> Floats | None:
        """Each one's degrees of freedom: its own, or else a blend of the coefficients'."""
        uncertainty = self.fit.uncertainty
        if uncertainty.degrees_of_freedom is None:
            return None
        if uncertainty.squares is not None:
            own = uncertainty.squares.freedom(self.matrix)
            return np.where(self.matrix.any(axis=1), own, 1e9)
        parts = self.matrix**2 * np.diag(uncertainty.covariance)
        inverse = ratio(parts @ (1 / uncertainty.degrees_of_freedom), parts.sum(axis=1))
        return 1 / np.maximum(inverse, 1e-9)

    def errors(self, curve: Any, scale: Scale) -> CurveErrors:
        """Return the errors of ``scale(values)``."""
        covariance, freedom = self.fit.uncertainty.covariance, self.freedom
        size = np.sqrt(np.diag(covariance))
        root = self.matrix * size @ matrix_root(ratio(covariance, np.outer(size, size)))
        root *= scale.slope(self.values)[:, None]

        def draws() -> list[Floats]:
            return [root @ generator(0, Stream.GAUSSIAN).standard_normal((len(size), _N_DRAWS))]

        overall = (
            self.fit.sample.degrees_of_freedom if freedom is None else 1 / np.mean(1 / freedom)
        )
        return CurveErrors(np.linalg.norm(root, axis=1), draws, overall, freedom)

    def estimate(self) -> Estimate:
        """Return the estimates with their limits, bands and p-values."""
        return Estimate(self, self)  # type: ignore[arg-type]

    def wald_test(self) -> dict[str, float]:
        """Test that all are zero. With degrees of freedom, that is an F test."""
        covariance, squares = self.covariance, self.fit.uncertainty.squares
        denominator_df = None
        if squares is not None and len(covariance) and (np.diag(covariance) > 0).all():
            denominator_df = squares.joint_freedom(self.matrix, invert(covariance))
        return JointEstimate(self.values, covariance, self.freedom).test(denominator_df)

    def ratios(self, alpha: float, kind: Any = "pointwise") -> dict[str, Floats]:
        """Return the estimates as hazard ratios with their limits, and on the log scale."""
        estimate = self.estimate()
        with np.errstate(over="ignore"):
            ratio_, lower, upper = np.exp([self.values, *estimate.limits(alpha, kind=kind)])
        logged = {"coef": self.values, "se(coef)": estimate.standard_error()}
        return {
            "hazard ratio": ratio_,
            "lower": lower,
            "upper": upper,
            **logged,
            "p": estimate.p_values(),
        }
