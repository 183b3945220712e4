"""Terms of a formula that are set by the cohort's distribution, as the design's weights show it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from cc_survival._arrays import Floats, weighted_quantiles
from cc_survival._limits import MOST_DEGREE
from cc_survival._messages import check_whole_number
from cc_survival.inputs.identifiability import center_and_scale


@dataclass(frozen=True)
class PerSD:
    """A number less its mean, over its standard deviation."""

    mean: float
    sd: float

    @classmethod
    def learn(cls, values: Floats, weights: Floats) -> "PerSD":
        """Take the cohort's moments."""
        mean, sd = center_and_scale(values[:, None], weights)
        return cls(float(mean[0]), float(sd[0]) or 1.0)

    def __call__(self, values: Any) -> Any:
        """Apply the term."""
        return (values - self.mean) / self.sd

    def __str__(self) -> str:
        return f"a mean of {self.mean:.4g} and an SD of {self.sd:.4g}"


@dataclass(frozen=True)
class Quantiles:
    """Groups Q1, Q2 and so on. Each includes its upper cut point."""

    cuts: Floats

    @classmethod
    def learn(cls, values: Floats, weights: Floats, n_groups: int = 4) -> "Quantiles":
        """Cut the cohort into equal parts."""
        check_whole_number("The number of groups in quantiles()", n_groups, 2, MOST_DEGREE)
        cuts = weighted_quantiles(values, weights, np.arange(1, n_groups) / n_groups)
        if not np.bincount(cuts.searchsorted(values), minlength=n_groups).all():
            raise ValueError(
                f"quantiles() cannot make {n_groups} groups, because too many values are equal. "
                "Ask for fewer, or choose cut points with pd.cut."
            )
        return cls(cuts)

    def __call__(self, values: Any) -> pd.Series:
        """Apply the term."""
        labels = [f"Q{k + 1}" for k in range(len(self.cuts) + 1)]
        codes = np.where(np.isnan(values), -1, self.cuts.searchsorted(values))
        return pd.Series(pd.Categorical.from_codes(codes, labels))

    def __str__(self) -> str:
        return "cut points at " + ", ".join(f"{own:.4g}" for own in self.cuts)


@dataclass(frozen=True)
class RestrictedSpline:
    """A cubic spline that is straight beyond its outer knots. Its first column is the variable."""

    knots: Floats

    @classmethod
    def learn(cls, values: Floats, weights: Floats, knots: Any = 4) -> "RestrictedSpline":
        """Take the given knots, or so many at the quantiles that Harrell (2015) advises."""
        if np.ndim(knots):
            places = np.sort(np.asarray(knots, dtype=float))
        else:
            check_whole_number("The number of knots in rcs()", knots, 3, MOST_DEGREE)
            outer = 0.1 if knots == 3 else 0.05 if knots < 7 else 0.025
            places = weighted_quantiles(values, weights, np.linspace(outer, 1 - outer, knots))
        if len(places) < 3 or not (np.diff(places) > 0).all():
            raise ValueError(
                f"rcs() needs three or more different knots, but has {places.tolist()}. Ask for "
                "fewer, or list them, as in rcs(x, [1, 2, 5])."
            )
        return cls(places)

    def __call__(self, values: Any) -> dict[int, Floats]:
        """Apply the term."""
        values, knots = np.asarray(values, dtype=float), self.knots
        cubes = np.maximum(values - knots[:, None], 0.0) ** 3 / np.ptp(knots) ** 2
        last = ((knots[-2] - knots[:-2]) / (knots[-1] - knots[-2]))[:, None]
        return dict(
            enumerate([values, *(cubes[:-2] - (1 + last) * cubes[-2] + last * cubes[-1])], 1)
        )

    def __str__(self) -> str:
        return "knots at " + ", ".join(f"{own:.4g}" for own in self.knots)


COHORT_TERMS: dict[str, Callable[..., Any]] = {
    "per_sd": PerSD.learn,
    "quantiles": Quantiles.learn,
    "rcs": RestrictedSpline.learn,
}
