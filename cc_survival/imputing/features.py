"""What predicts an incomplete column, apart from the outcome model's own terms."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from cc_survival._arrays import Floats, Ints, group_sums, ratio
from cc_survival._types import ColumnName
from cc_survival.designs.study import Study
from cc_survival.formulas.covariates import Covariates
from cc_survival.formulas.terms import Formula
from cc_survival.imputing.columns import IncompleteColumn, is_skewed, normal_scores
from cc_survival.inputs.frames import column
from cc_survival.inputs.variables import Variable

# Groups get an indicator each only if they have this many measured people on average, and are no
# more than this many. Otherwise they would overfit, or be slow.
_PEOPLE_PER_INDICATOR = 20
_MOST_INDICATORS = 12
# A feature whose SD is below this share of its size is constant but for rounding.
_NEGLIGIBLE_SPREAD = 1e-9
# This only keeps a regression solvable where its standardised features are collinear.
_RIDGE = 1e-6
# The correlation within groups is kept this far from 0 and 1, so that a feature remains.
_LEAST_CORRELATION = 0.02
# A number's shape may vary with a few features, if their correlations have a z above three.
_MOST_SHAPE_FEATURES = 4
_CLEAR_CORRELATION = 3.0
_REMEDY_FOR_MISSING = "Name it among the columns of MultiplyImputed, or leave it out."


class Standardizer(NamedTuple):
    """The means and SDs of some columns. A constant column has an SD of zero, and becomes zeros."""

    center: Floats
    spread: Floats

    @classmethod
    def of(cls, matrix: Floats) -> "Standardizer":
        """Learn them from a matrix."""
        spread = matrix.std(axis=0)
        varies = spread > _NEGLIGIBLE_SPREAD * np.abs(matrix).max(axis=0)
        return cls(matrix.mean(axis=0), spread * varies)

    def __call__(self, matrix: Floats) -> Floats:
        """Return a matrix on that scale."""
        return ratio(matrix - self.center, self.spread)


def regression_basis(features: Floats) -> Floats:
    """Return orthonormal columns that span the features and a constant."""
    X = np.column_stack([np.ones(len(features)), Standardizer.of(features)(features)])
    eigenvalues, eigenvectors = np.linalg.eigh(X.T @ X)
    kept = eigenvalues > _RIDGE * len(X)
    return X @ (eigenvectors[:, kept] / np.sqrt(eigenvalues[kept]))


def read_complete(frame: pd.DataFrame, name: ColumnName, is_label: bool = False) -> Floats:
    """Return a column as numbers or indicators. It is refused if it has missing values."""
    variable = Variable.infer(column(frame, name, "a covariate"), _REMEDY_FOR_MISSING, is_label)
    return Covariates(Formula.of_columns([name]), [variable]).transform(frame, _REMEDY_FOR_MISSING)


def scores_of_skewed(variables: Sequence[Floats]) -> list[Floats]:
    """Return the normal scores of those variables that are far from normal.

    Two skewed variables are more often linear in their scores than in their values.
    """
    with_scores = [(values, normal_scores(values)) for values in variables]
    return [scores for values, scores in with_scores if is_skewed(values, scores)]


def design_features(study: Study) -> list[Floats]:
    """Return who was sampled as a case of another endpoint, and the log of the chance.

    The chance is centred among the cases and among the others, since the likelihood has the event.
    """
    sample = study.sample
    log_chance = np.log(sample.fraction)
    centered = log_chance - group_means(log_chance[:, None], sample.case.astype(np.intp))[:, 0]
    centered[np.abs(centered) < _NEGLIGIBLE_SPREAD] = 0.0
    features = [centered]
    if (sample.design_case != sample.case).any():
        features.append(sample.design_case.astype(float))
    if sample.analysis_weight is not None:
        features.append(np.log(np.maximum(sample.analysis_weight, _NEGLIGIBLE_SPREAD)))
    return [feature[study.person] for feature in features]


def group_means(values: Floats, group: Ints) -> Floats:
    """Return the means of some columns in each row's group."""
    sizes = np.bincount(group)
    return group_sums(values, group, len(sizes))[group] / sizes[group, None]


def means_of_others(values: Floats, group: Ints) -> Floats:
    """Return the means of some centred columns over the rest of each row's group."""
    centered = values - values.mean(axis=0)
    sizes = np.bincount(group)
    totals = group_sums(centered, group, len(sizes))
    return ratio(totals[group] - centered, sizes[group, None] - 1.0)


def group_features(target: IncompleteColumn, group: Ints, others: Floats, case: Floats) -> Floats:
    """Return what a row's group says about a column: its stratum, say, or its cluster.

    A few large groups get indicators. For many small ones, the column's statistics are first
    regressed on the `others`, and on being a `case`. The feature is then the best linear prediction
    of a row's residual from those of the rest of its group,

        (sum of their residuals) / (their number + (1 - r) / r),

    where r is the correlation within groups. It costs the same however many groups there are. The
    group's share of cases goes with it, or else differences between the groups would pass for an
    effect within them.
    """
    n_groups = group.max() + 1
    if n_groups <= min(_MOST_INDICATORS, len(target.known) // _PEOPLE_PER_INDICATOR):
        return (group[:, None] == np.arange(1, n_groups)).astype(float)

    share_of_cases = group_means(case[:, None], group)
    basis = regression_basis(np.column_stack([others, case, share_of_cases])[target.known])
    statistics = target.statistics[target.candidate]
    residuals = np.zeros((len(group), statistics.shape[1]))
    residuals[target.known] = statistics - basis @ (basis.T @ statistics)
    is_known = np.bincount(target.known, minlength=len(group))
    n_others = np.bincount(group, is_known)[group] - is_known
    total_of_others = group_sums(residuals, group, n_groups)[group] - residuals

    covariance = np.sum(residuals * total_of_others, axis=0) / max(is_known @ n_others, 1)
    variance = np.mean(residuals[target.known] ** 2, axis=0)
    correlation = np.clip(ratio(covariance, variance), _LEAST_CORRELATION, 1 - _LEAST_CORRELATION)
    predictions = total_of_others / (n_others[:, None] + (1 - correlation) / correlation)
    return np.column_stack([predictions, share_of_cases])


@dataclass(frozen=True)
class ColumnFeatures:
    """The standardised features of one incomplete column, for every row.

    Attributes
    ----------
    fixed : ndarray
        Those that are the same in every cycle.
    standardize : Standardizer
        For the *varying* ones, which depend on the imputations.
    case : ndarray of shape (n_rows, 1)
        Whether the row is a case, standardised.
    clearest : ndarray of int
        The positions of the few features that most clearly predict the column.
    leverage : ndarray
        Of each row that has a value, in a linear regression on the features.
    """

    fixed: Floats
    standardize: Standardizer
    case: Floats
    clearest: Ints
    leverage: Floats

    @classmethod
    def learn(
        cls,
        target: IncompleteColumn,
        shared: Floats,
        varying: Floats,
        groupings: Sequence[Ints],
        case: Floats,
    ) -> "ColumnFeatures":
        """Add a column's features of groups to the `shared` ones, and learn all their scales."""
        known = target.known
        fixed = shared
        for group in groupings:
            of_group = group_features(target, group, np.hstack([fixed, varying]), case)
            fixed = np.hstack([fixed, of_group])
        fixed = Standardizer.of(fixed[known])(fixed)
        fixed = fixed[:, fixed.any(axis=0)]
        standardize = Standardizer.of(varying[known])
        features = np.hstack([fixed, standardize(varying)])
        basis = regression_basis(np.column_stack([features, case])[known])

        statistics = target.statistics[target.candidate]
        z_scores = np.linalg.norm(statistics.T @ features[known], axis=0) / np.sqrt(len(known))
        clearest = np.argsort(-z_scores)[:_MOST_SHAPE_FEATURES]
        return cls(
            fixed,
            standardize,
            Standardizer.of(case[known, None])(case[:, None]),
            clearest[z_scores[clearest] > _CLEAR_CORRELATION],
            leverage=np.sum(basis**2, axis=1),
        )

    def __call__(self, varying: Floats) -> Floats:
        """Return them all, given the `varying` ones on their own scale."""
        return np.hstack([self.fixed, self.standardize(varying)])

    def of_shape(self, features: Floats) -> Floats:
        """Return those with which a number's spread and tail may vary, given them all."""
        return np.hstack([features[:, self.clearest], self.case])
