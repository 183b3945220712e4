"""The precision and power of a planned study, as a function of its subcohort."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from cc_survival._arrays import Floats, Ints
from cc_survival._messages import check_alpha, check_choice
from cc_survival.inputs.frames import as_frame
from cc_survival.planning.allocation import apportion, check_size, fewest, read_counts
from cc_survival.planning.approximations import (
    check_between,
    normal_mixture,
    surrogate_table,
)
from cc_survival.planning.assumptions import components_from_covariates
from cc_survival.planning.pilot import Components, components_from_pilot
from cc_survival.results.plotting import plot_curves

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_DESIGNS = ("simple", "proportional", "optimal")


@dataclass(frozen=True, repr=False, eq=False)
class StudyPlan:
    """What is expected of one coefficient in a case-cohort study, for any subcohort.

    Make one with `binary_exposure`, `normal_exposure`, `from_covariates` or `from_pilot`. Its
    methods take the `size` of the subcohort, and an `allocation`: ``"simple"`` (no strata),
    ``"proportional"``, ``"optimal"``, or a number of people for each stratum label.
    """

    _parts: Components

    def __repr__(self) -> str:
        parts = self._parts
        return (
            f"<StudyPlan: cohort of {parts.sizes.sum():,} in {len(parts.sizes)} strata, "
            f"{parts.cases.sum():,.0f} cases expected, hazard ratio {np.exp(parts.coef):.3g}>"
        )

    @classmethod
    def binary_exposure(
        cls,
        cohort_size: int,
        *,
        prevalence: float,
        hazard_ratio: float,
        event_probability: float,
        sensitivity: float = 0.5,
        specificity: float = 0.5,
        censoring: float = 0.0,
    ) -> "StudyPlan":
        """Plan for a binary exposure, with strata 0 and 1 from a binary surrogate.

        Parameters
        ----------
        cohort_size : int
        prevalence, hazard_ratio : float
            Of the exposure.
        event_probability, censoring : float
            As for `from_covariates`.
        sensitivity, specificity : float, default 0.5
            Of the surrogate. The defaults describe one that says nothing.

        Returns
        -------
        StudyPlan
        """
        mass = surrogate_table(prevalence, sensitivity, specificity).ravel()
        table = pd.DataFrame({"exposure": [0, 1, 0, 1], "stratum": [0, 0, 1, 1], "mass": mass})
        return cls._of_exposure(table, cohort_size, hazard_ratio, event_probability, censoring)

    @classmethod
    def normal_exposure(
        cls,
        cohort_size: int,
        *,
        shares: Any,
        means: Any,
        sds: Any,
        hazard_ratio: float,
        event_probability: float,
        censoring: float = 0.0,
    ) -> "StudyPlan":
        """Plan for an exposure that is normal within each of the strata 0, 1, and so on.

        Parameters
        ----------
        cohort_size : int
        shares, means, sds : list of float
            Each stratum's share of the cohort, and the exposure's mean and standard deviation.
        hazard_ratio : float
            For one unit of exposure.
        event_probability, censoring : float
            As for `from_covariates`.

        Returns
        -------
        StudyPlan
        """
        shares, means, sds = (
            np.atleast_1d(np.asarray(v, dtype=float)) for v in (shares, means, sds)
        )
        if (
            not len(shares) == len(means) == len(sds)
            or abs(shares.sum() - 1) > 1e-6
            or sds.min() < 0
        ):
            raise ValueError(
                "shares, means and sds must each have one number for each stratum; the shares "
                "must sum to 1, and no standard deviation can be negative."
            )
        values, mass, stratum = normal_mixture(means, sds, shares)
        table = pd.DataFrame({"exposure": values, "stratum": stratum, "mass": mass})
        return cls._of_exposure(table, cohort_size, hazard_ratio, event_probability, censoring)

    @classmethod
    def _of_exposure(
        cls, table: pd.DataFrame, size: int, hazard_ratio: float, events: float, censoring: float
    ) -> "StudyPlan":
        return cls.from_covariates(
            table[table["mass"] != 0],
            {"exposure": hazard_ratio},
            event_probability=events,
            censoring=censoring,
            stratum_col="stratum",
            weights_col="mass",
            cohort_size=size,
        )

    @classmethod
    def from_covariates(
        cls,
        covariates: Any,
        hazard_ratios: Mapping[Any, float],
        *,
        event_probability: float,
        censoring: float = 0.0,
        coefficient: Any = None,
        stratum_col: Any = None,
        weights_col: Any = None,
        cohort_size: int | None = None,
    ) -> "StudyPlan":
        """Plan for any distribution of covariates, by equations (20) and (21) of Borgan et al.

        Parameters
        ----------
        covariates : DataFrame
            Rows that describe the cohort: simulated, or from a similar study.
        hazard_ratios : mapping
            From each numeric covariate column to its assumed hazard ratio.
        event_probability : float
            The share of the cohort that is seen to fail. The approximation needs it small.
        censoring : float, default 0
            The share that is censored, at a uniform rate, before the study closes.
        coefficient : str, optional
            The covariate of interest. By default, the first.
        stratum_col : str or list of str, optional
        weights_col : str, optional
            How much of the cohort each row stands for, in any unit.
        cohort_size : int, optional
            By default, the number of rows.

        Returns
        -------
        StudyPlan
        """
        frame, ratios = as_frame(covariates, "covariates"), dict(hazard_ratios.items())
        shares = event_probability, censoring
        columns = stratum_col, weights_col
        return cls(
            components_from_covariates(frame, ratios, coefficient, *shares, *columns, cohort_size)
        )

    @classmethod
    def from_pilot(
        cls, fitter: Any, coefficient: str, *, cohort_size: int | None = None
    ) -> "StudyPlan":
        """Plan from the influence functions of a fitted pilot study. The event need not be rare.

        Parameters
        ----------
        fitter : fitted regression fitter
            Fitted under a `CaseCohort` design, whose strata become those of the plan.
        coefficient : str
        cohort_size : int, optional
            The size of the planned cohort, if it is a larger or smaller one of the same make-up.

        Returns
        -------
        StudyPlan
        """
        return cls(components_from_pilot(fitter, coefficient, cohort_size))

    @property
    def stratum_sizes(self) -> pd.Series:
        """The size of each stratum of the cohort."""
        return self._parts.sizes.rename("cohort")

    def _counts(self, size: int, allocation: Any) -> Ints:
        sizes = self._parts.sizes
        if isinstance(allocation, Mapping | pd.Series):
            return read_counts(allocation, sizes, size)
        check_choice("allocation", allocation, _DESIGNS[1:])
        people = sizes.to_numpy(dtype=float)
        shares = people if allocation == "proportional" else np.sqrt(self._parts.within * people)
        return apportion(shares, people, size)

    def _fractions(self, size: int, allocation: Any) -> Floats:
        sizes = self._parts.sizes.to_numpy()
        if isinstance(allocation, str):
            check_choice("allocation", allocation, _DESIGNS)
            if allocation == "simple":
                check_size(size, sizes.sum(keepdims=True))
                return np.full(len(sizes), size / sizes.sum())
        return np.where(sizes > 0, self._counts(size, allocation) / np.maximum(sizes, 1), 1.0)

    def allocate(self, size: int, allocation: str = "optimal") -> pd.Series:
        """Return how many to draw from each stratum: never fewer than two, nor more than it has.

        Parameters
        ----------
        size : int
        allocation : {"optimal", "proportional"}, default "optimal"

        Returns
        -------
        Series
            Whole numbers that sum to `size`, which `draw_subcohort` takes as its allocation.
        """
        return pd.Series(self._counts(size, allocation), self._parts.sizes.index, name="subcohort")

    def expected_assays(self, size: int, allocation: Any = "optimal") -> float:
        """Return how many people will be measured: the subcohort, and the cases outside it."""
        return float(size + self._parts.cases @ (1 - self._fractions(size, allocation)))

    def sampling_variance(self, size: int, allocation: Any = "optimal") -> float:
        """Return the variance that sampling adds to that of the whole cohort's estimate."""
        excess = 1 / self._fractions(size, allocation) - 1
        if isinstance(allocation, str) and allocation == "simple":
            return float(self._parts.pooled * excess[0])
        return float(self._parts.within @ excess)

    def standard_error(self, size: int, allocation: Any = "optimal") -> float:
        """Return the expected standard error of the log hazard ratio."""
        return float(np.sqrt(self._parts.whole + self.sampling_variance(size, allocation)))

    def efficiency(self, size: int) -> pd.Series:
        """Return the whole cohort's variance over that of each of the three designs."""
        values = [self._parts.whole / self.standard_error(size, design) ** 2 for design in _DESIGNS]
        return pd.Series(values, _DESIGNS, name="efficiency")

    def power(
        self,
        size: int,
        allocation: Any = "optimal",
        *,
        hazard_ratio: float | None = None,
        alpha: float = 0.05,
    ) -> float:
        """Return the power of the two-sided Wald test of no effect.

        Parameters
        ----------
        size : int
        allocation : str or mapping, default "optimal"
        hazard_ratio : float, optional
            The effect to detect, if not the plan's own. The variance stays that of the plan.
        alpha : float, default 0.05

        Returns
        -------
        float
        """
        if hazard_ratio is not None:
            check_between("hazard_ratio", hazard_ratio, 0, np.inf)
        effect = self._parts.coef if hazard_ratio is None else np.log(hazard_ratio)
        z, critical = (
            effect / self.standard_error(size, allocation),
            ndtri(1 - check_alpha(alpha) / 2),
        )
        return float(ndtr(z - critical) + ndtr(-z - critical))

    def subcohort_size(
        self,
        power: float = 0.8,
        allocation: str = "optimal",
        *,
        hazard_ratio: float | None = None,
        alpha: float = 0.05,
    ) -> int:
        """Return the smallest subcohort that reaches a power.

        Parameters
        ----------
        power : float, default 0.8
        allocation, hazard_ratio, alpha
            As for `power`.

        Returns
        -------
        int

        Raises
        ------
        ValueError
            If measuring the whole cohort would not reach it.
        """
        check_between("power", power, 0, 1)
        sizes = self._parts.sizes.to_numpy()

        def reached(size: int) -> float:
            return self.power(size, allocation, hazard_ratio=hazard_ratio, alpha=alpha)

        too_few, enough = int(fewest(sizes).sum()) - 1, int(sizes.sum())
        if reached(enough) < power:
            raise ValueError(
                f"No subcohort can reach a power of {power:.0%}: measuring the whole cohort gives "
                f"{reached(enough):.1%}. It takes a larger cohort or longer follow-up."
            )
        while enough - too_few > 1:
            middle = (too_few + enough) // 2
            too_few, enough = (too_few, middle) if reached(middle) >= power else (middle, enough)
        return enough

    def plot_precision(self, sizes: Any = None, ax: "Axes | None" = None) -> "Axes":
        """Plot the standard error against the size of the subcohort, for each design.

        Parameters
        ----------
        sizes : list of int, optional
            By default, from half to six times the number of cases.
        ax : matplotlib.axes.Axes, optional

        Returns
        -------
        matplotlib.axes.Axes
        """
        parts = self._parts
        if sizes is None:
            wanted = np.geomspace(0.5, 6, 40) * parts.cases.sum()
            sizes = np.unique(np.clip(wanted, 2 * len(parts.sizes), parts.sizes.sum()).astype(int))
        designs = _DESIGNS if len(parts.sizes) > 1 else _DESIGNS[:1]
        errors = pd.DataFrame(
            {d: [self.standard_error(m, d) for m in sizes] for d in designs}, sizes
        )
        labels = ("Size of the subcohort", "Standard error of the log hazard ratio")
        ax = plot_curves(errors, None, labels, False, ax)
        ax.axhline(
            np.sqrt(parts.whole), color="black", linestyle="--", linewidth=1, label="whole cohort"
        )
        ax.legend()
        return ax
