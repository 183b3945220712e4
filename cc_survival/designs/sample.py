"""The sampled people, with the facts of how each was chosen."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from cc_survival._arrays import Bools, Floats, Ints, ratio
from cc_survival._messages import quote, warn


@dataclass(frozen=True)
class Sample:
    """One entry for each sampled person. Any subset of them is again a valid sample.

    Attributes
    ----------
    case : ndarray
    stratum, stratum_labels : ndarray, list
        The sampling stratum, as a position in the labels.
    fraction : ndarray
        The chance of being in the sample. For a case of a case-cohort design it is 1.
    count : ndarray
        How many identical people the entry holds.
    member, subcohort_fraction : ndarray, optional
        Subcohort membership and its chance. Only a case-cohort design has them.
    known_probabilities : bool
        Whether the fractions are fixed in advance, as opposed to ratios of observed counts.
    size_known : bool
        If False, the fractions rest on the share of the cases that are in the subcohort. That
        is good enough for a finite-population correction, but not for absolute risk.
    analysis_weight : ndarray, optional
        The user's own weights, such as inverse propensities.
    cluster : ndarray, optional
    auxiliary, calibration : ndarray, optional
        The variables calibrated to, and the factor that calibration put on each weight.
    roster_sizes : ndarray, optional
        The strata's sizes in the roster, for the summary: known probabilities only estimate them.
    """

    case: Bools
    stratum: Ints
    stratum_labels: list[Any]
    fraction: Floats
    count: Floats
    member: Bools | None = None
    subcohort_fraction: Floats | None = None
    known_probabilities: bool = False
    size_known: bool = True
    analysis_weight: Floats | None = None
    cluster: Ints | None = None
    auxiliary: Floats | None = None
    calibration: Floats | None = None
    roster_sizes: Floats | None = None

    def __len__(self) -> int:
        return len(self.case)

    @property
    def n_strata(self) -> int:
        """The number of sampling strata."""
        return len(self.stratum_labels)

    @property
    def cell(self) -> Ints:
        """The groups sampled at one rate: the strata, and one for a case-cohort design's cases."""
        return (
            self.stratum
            if self.member is None
            else np.where(self.case, self.n_strata, self.stratum)
        )

    @property
    def by_chance(self) -> Bools:
        """Who stands for unsampled people too."""
        return self.fraction < 1

    @property
    def base_weights(self) -> Floats:
        """What each entry would weigh if everyone had been sampled."""
        return self.count if self.analysis_weight is None else self.count * self.analysis_weight

    @property
    def weights(self) -> Floats:
        """The design's own weights: inverse probabilities, calibrated if the design is."""
        weights = self.base_weights / self.fraction
        return weights if self.calibration is None else weights * self.calibration

    @property
    def degrees_of_freedom(self) -> float:
        """The clusters, or else the people sampled by chance, less their strata."""
        if self.cluster is not None:
            return float(self.cluster.max())
        drawn = np.bincount(self.stratum, self.count * self.by_chance)
        # Where nearly everyone was measured, the few who were drawn carry little of the variance.
        unsampled_share = 1 - self.count.sum() / (self.count / self.fraction).sum()
        freedom = float(drawn.sum() - np.count_nonzero(drawn)) or np.inf
        return float(freedom / np.clip(4 * unsampled_share, 1e-3, 1) ** 2)

    def require_size(self, purpose: str) -> None:
        """Raise if the cohort's size is unknown."""
        if not self.size_known:
            raise ValueError(
                f"{purpose} needs the size of the cohort, but the data hold only sampled rows. "
                "Give the design cohort_size= or sampling_fraction=, or pass the whole roster. "
                "Without a size, method='prentice', 'self-prentice' and 'chen-lo-1' still give "
                "coefficients and standard errors."
            )

    def warn_of_lonely_strata(self) -> None:
        """Warn where one person stands for a stratum, so that its variance is unknown."""
        if self.known_probabilities:
            return
        sampled = np.bincount(self.stratum, self.count * self.by_chance, self.n_strata)
        if (sampled == 1).any():
            labels = [self.stratum_labels[code] for code in np.flatnonzero(sampled == 1)]
            who = "people" if self.member is None else "controls"
            warn(
                f"Stratum {quote(labels)} has fewer than two sampled {who}, so its sampling "
                "variance cannot be estimated and the standard errors are too small. Merge it "
                "with a similar stratum."
            )

    def warn_if_cases_are_miscoded(self, what: str) -> None:
        """Warn if far too many or too few cases are marked as members for a random subcohort."""
        if self.member is None or not self.size_known or self.known_probabilities:
            return
        controls = self.count * ~self.case
        drawn = np.bincount(self.stratum, controls, self.n_strata)
        rate = ratio(drawn, np.bincount(self.stratum, controls / self.fraction, self.n_strata))
        cases = np.bincount(self.stratum, self.count * self.case, self.n_strata) * (drawn > 0)
        inside = self.count @ (self.member & self.case & (drawn > 0)[self.stratum])
        variance = (cases * rate * (1 - rate) * (1 + ratio(cases * rate, drawn))).sum()
        if abs(inside - cases @ rate) > 5 * np.sqrt(variance) + 1:
            warn(
                f"{inside:.0f} cases are marked as members of the subcohort, where a random one "
                f"would hold about {cases @ rate:.0f}. {what} is wrong unless the column marks "
                "exactly those who were drawn. Correct it, or use method='ipw' with a roster or "
                "cohort_size."
            )

    def check_is_a_fold(self) -> None:
        """Catch rows of a target that were chosen by outcome or membership, not at random."""
        if self.member is None or self.subcohort_fraction is None:
            return
        remedy = (
            "Choose rows of X and y at random or by covariates, never by outcome or membership."
        )
        if self.case.all() and self.subcohort_fraction.min() < 1:
            raise ValueError(f"y holds only cases, so nobody stands for the controls. {remedy}")
        if self.member.all() and self.case @ (1 - self.subcohort_fraction) > 15:
            raise ValueError(
                f"y lacks the cases outside the subcohort, which its weights count on. {remedy} To "
                "analyse the subcohort alone, use TwoPhase with the subcohort's column."
            )

    def table(self) -> pd.DataFrame:
        """Return the counts and sampling fraction of each stratum."""

        def total(values: Floats | Bools | float) -> Floats:
            return np.bincount(self.stratum, self.count * values, self.n_strata)

        cohort = total(1 / self.fraction) if self.size_known else np.full(self.n_strata, np.nan)
        cohort = cohort if self.roster_sizes is None else self.roster_sizes
        if self.member is None or self.subcohort_fraction is None:
            counts = {"sampled": total(1.0), "sampled cases": total(self.case)}
            fraction = ratio(total(1.0), cohort)
        else:
            counts = {
                "subcohort": total(self.member),
                "cases inside": total(self.case & self.member),
                "cases outside": total(self.case & ~self.member),
            }
            fraction = ratio(total(self.subcohort_fraction), total(1.0))
        table = pd.DataFrame({"cohort": cohort, **counts}).round().astype("Int64")
        table["fraction"] = fraction if self.size_known else np.nan
        table.index = pd.Index(self.stratum_labels, name="stratum", tupleize_cols=False)
        return table
