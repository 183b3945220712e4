"""What every fit holds."""

from dataclasses import dataclass, field

import pandas as pd

from cc_survival._arrays import Floats
from cc_survival._messages import check_alpha
from cc_survival.designs.drawn import DrawnSample
from cc_survival.designs.source import Source
from cc_survival.fits.estimates import Estimate
from cc_survival.models.protocols import Curve, Model
from cc_survival.variance.strategy import VarianceStrategy
from cc_survival.variance.uncertainty import Uncertainty
from cc_survival.weights.weighting import Weighting


@dataclass(frozen=True)
class Request:
    """What the user asked for, in the terms that all fitters share."""

    fitter_name: str
    source: Source
    strategy: VarianceStrategy
    alpha: float


@dataclass(frozen=True)
class Fit:
    """A model, the weights that it was solved under, and how uncertain it is.

    Tables are `shown` at the times that the user gave as ``timeline``, if any.
    """

    request: Request
    model: Model
    weighting: Weighting
    uncertainty: Uncertainty
    shown: Floats | None = field(default=None, kw_only=True)

    @property
    def sample(self) -> DrawnSample:
        """The sampled people."""
        sample = self.weighting.sample
        assert isinstance(sample, DrawnSample)
        return sample

    @property
    def person_weights(self) -> Floats:
        """Each person's weight in the risk sets, or the design's if that varies with time."""
        fixed = self.weighting.weights[: len(self.sample)]
        return self.sample.weights if self.weights_vary else fixed

    @property
    def weights_vary(self) -> bool:
        """Whether some slots are factors that change with time."""
        return len(self.weighting.weights) > len(self.weighting.person)

    def row_weights(self) -> pd.Series:
        """Return `person_weights` for each fitted row."""
        raise NotImplementedError

    def level(self, alpha: float | None = None) -> float:
        """Return a valid significance level: by default, the fitter's."""
        return check_alpha(self.request.alpha if alpha is None else alpha)

    def sampling_variance(self) -> Floats | None:
        """Return the part of each coefficient's variance that is due to sampling, if known."""
        from_sampling = self.uncertainty.sampling_variance
        if from_sampling is None or not self.weighting.separates_phases:
            return None
        return from_sampling()

    def estimate(self, curve: Curve) -> Estimate:
        """Return a function of this fit, with its errors under the fit's strategy."""
        return Estimate(curve, self.uncertainty.curves)
