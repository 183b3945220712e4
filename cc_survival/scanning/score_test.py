"""The score test of a marker, with a null distribution that holds in the tail.

The score of a marker g is U = sum_i g_i r_i, where r holds the null model's weighted martingale
residuals. They are skewed, so the normal distribution misjudges the far tail of U.

The residuals sum to zero in each *comparison group*: a baseline stratum, or a matched set. Within
those groups the marker is regressed on some *predictors*, which are the covariates, a curve in the
entry time, and the sampling strata. With B an orthonormal basis of the predictors,

    g = (group means) + B a + e,   and so   U = a' B' r + sum_i e_i r_i.

Under the null hypothesis, U is taken to be distributed as

    Normal(0, v) + sum_i l_i R_i,   with the loadings   l_i = e_i / sqrt(1 - h_i).

Here h_i is person i's leverage in the regression, by which e_i understates the marker's own noise.
R_i is a centred draw from the residuals, net of B, of person i's *spread group*: the people whose
residuals are predicted to be of a like size. So the marker's spread may vary with whatever the
residuals' spread depends on. The tails of this sum come from a saddlepoint (Bi et al. 2020).

The first part of U has few dimensions, and a design-based normal error, of variance

    v = max(a' V a - s^2 tr V, 0) + s^2 |B' r|^2 + sum_i m_i^2 l_i^2.

V is the design's covariance of the scores of B, adjusted for the covariates; s^2 is
|e|^2 / sum_i (1 - h_i); and m_i is the mean that was taken from the residuals of i's spread group.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from cc_survival._arrays import Bools, Floats, Ints, group_sums, ratio
from cc_survival.models.cox.conditional import likelihood_of
from cc_survival.models.saddlepoint import ResidualSum
from cc_survival.scanning.null import NullModel

# A spread group needs about this many residuals to describe their distribution.
_PEOPLE_PER_SPREAD_GROUP = 60
# Each spread group costs a table of cumulants, so their number is bounded.
_MOST_SPREAD_GROUPS = 24
# A sampling stratum is a predictor only if it has this many people to estimate its mean from.
_FEWEST_IN_SAMPLING_STRATUM = 25
# Only the largest sampling strata are predictors, so that the normal part keeps few dimensions.
_MOST_SAMPLING_STRATA = 40
# The curve in the entry time is a linear spline, with a piece for each third of the people.
_ENTRY_KNOT_QUANTILES = (0, 0.33, 0.67)
# A direction whose eigenvalue is below this share of the largest is collinear with the others.
_COLLINEAR_EIGENVALUE = 1e-9
# A predictor whose spread is below this share of the largest value is constant, but for rounding.
_CONSTANT_SPREAD = 1e-12
# Edges move up by this share of the mean residual size, so that rounding does not split ties.
_EDGE_MARGIN = 1e-9
# A floor on 1 - h, which keeps the loading finite for someone alone in a comparison group.
_LEAST_UNEXPLAINED = 0.05


def _centered_within(values: Floats, group: Ints) -> Floats:
    """Return the columns of `values`, less their means in each group."""
    sizes = np.bincount(group)[:, None]
    means = ratio(group_sums(values, group, len(sizes)), sizes)
    return values - means[group]


def _orthonormalizer(values: Floats) -> Floats:
    """Return the matrix that turns columns into an orthonormal basis of their span."""
    eigenvalues, eigenvectors = np.linalg.eigh(values.T @ values)
    kept = eigenvalues > _COLLINEAR_EIGENVALUE * max(eigenvalues.max(initial=0.0), 1.0)
    return eigenvectors[:, kept] / np.sqrt(eigenvalues[kept])


@dataclass(frozen=True)
class Background:
    """What the test knows of each person, whichever the marker. It is found once for a scan.

    Attributes
    ----------
    predictors : ndarray of shape (n_people, n_predictors)
        Centred within the comparison groups, and scaled to a unit spread.
    comparison_group : ndarray of shape (n_people,)
        The baseline stratum or matched set.
    covariance : ndarray of shape (n_predictors, n_predictors)
        That of the predictors' scores, adjusted for the covariates. It is divided by the sum of the
        squared residuals, so that it can be rescaled for a marker that some people lack.
    spread_group : ndarray of shape (n_people,)
        People of one group have residuals of a similar spread.
    """

    predictors: Floats
    comparison_group: Ints
    covariance: Floats
    spread_group: Ints

    @classmethod
    def of(cls, null: NullModel) -> Self:
        """Describe the people of a null model."""
        rows = null.model.rows
        residuals = null.residuals()
        first_row = np.unique(null.person, return_index=True)[1]
        comparison_group = rows.denominators.risk_sets.comparison_group[first_row]

        predictors = np.column_stack(
            [rows.X[first_row], *_entry_spline(null), *_sampling_stratum_indicators(null)]
        )
        predictors = _with_unit_spread(_centered_within(predictors, comparison_group))
        spread_group = _spread_groups(residuals, predictors, comparison_group)
        covariance = _score_covariance(null, predictors) / (residuals @ residuals)
        return cls(predictors, comparison_group, covariance, spread_group)

    def take(self, people: Bools) -> Self:
        """Return the background of some of the people."""
        return replace(
            self,
            predictors=self.predictors[people],
            comparison_group=self.comparison_group[people],
            spread_group=self.spread_group[people],
        )


def _entry_spline(null: NullModel) -> list[Floats]:
    """Return the columns of a linear spline in each person's first entry time, if there is one."""
    entry = null.follow_up.rows.entry
    if entry is None:
        return []
    first_entry = np.full(len(null.sample), np.inf)
    np.minimum.at(first_entry, null.follow_up.person, entry)
    knots = np.quantile(first_entry, _ENTRY_KNOT_QUANTILES)
    return [np.maximum(first_entry - knot, 0.0) for knot in knots]


def _sampling_stratum_indicators(null: NullModel) -> list[Floats]:
    """Return an indicator of each large sampling stratum, with the largest as the reference."""
    # A stratum of cases would predict away the very effect that is tested.
    sampling_stratum = null.sample.outcome_free_stratum
    sizes = np.bincount(sampling_stratum)
    largest_first = np.argsort(-sizes, kind="stable")
    return [
        (sampling_stratum == code).astype(float)
        for code in largest_first[1 : _MOST_SAMPLING_STRATA + 1]
        if sizes[code] >= _FEWEST_IN_SAMPLING_STRATUM
    ]


def _with_unit_spread(columns: Floats) -> Floats:
    """Divide each column by its standard deviation. A constant one becomes zero."""
    spread = columns.std(axis=0)
    varies = spread > _CONSTANT_SPREAD * np.abs(columns).max(initial=0)
    return ratio(columns, np.where(varies, spread, 0.0))


def _spread_groups(residuals: Floats, predictors: Floats, comparison_group: Ints) -> Ints:
    """Group the people by quantiles of the fitted values of their absolute residuals."""
    basis = predictors @ _orthonormalizer(predictors)
    absolute = np.abs(residuals)[:, None]
    group_means = absolute - _centered_within(absolute, comparison_group)
    fitted = (group_means + basis @ (basis.T @ absolute))[:, 0]

    n_groups = int(
        np.clip(len(comparison_group) // _PEOPLE_PER_SPREAD_GROUP, 1, _MOST_SPREAD_GROUPS)
    )
    edges = np.quantile(fitted, np.arange(1, n_groups) / n_groups) + _EDGE_MARGIN * absolute.mean()
    return edges.searchsorted(fitted)


def _score_covariance(null: NullModel, predictors: Floats) -> Floats:
    """Return the design's covariance of the predictors' scores, adjusted for the covariates.

    The adjusted score is U_p - I_px I_xx^-1 U_x, where I is the information at the null model.
    """
    model = null.model
    n_covariates = len(model.coef)
    n_predictors = predictors.shape[1]
    if not n_predictors:
        return np.zeros((0, 0))
    rows = replace(model.rows, X=np.hstack([model.rows.X, predictors[null.person]]))
    likelihood = likelihood_of(rows, model.weights)
    null_coef = np.append(model.coef, np.zeros(n_predictors))

    influence = likelihood.score_influence(null_coef)
    cross_information = likelihood.information(null_coef)[:n_covariates, n_covariates:]
    projection = model.bread @ cross_information
    adjusted = influence[:, n_covariates:] - influence[:, :n_covariates] @ projection
    return null.noise.covariance(adjusted)


class ScoreTest:
    """Tests markers against one null model. The symbols are those of the module's docstring."""

    def __init__(self, null: NullModel, background: Background) -> None:
        residuals = null.residuals()
        group = background.comparison_group
        self._residuals = residuals  # r
        self._comparison_group = group

        # Centre again, since the background may have lost the people who were not measured.
        predictors = _centered_within(background.predictors, group)
        to_basis = _orthonormalizer(predictors)
        self._basis = predictors @ to_basis  # B
        relative_covariance = to_basis.T @ background.covariance @ to_basis
        self._basis_covariance = relative_covariance * (residuals @ residuals)  # V

        leverage = 1 / np.bincount(group)[group] + (self._basis**2).sum(axis=1)  # h
        self._leverage_correction = 1 / np.sqrt(np.maximum(1 - leverage, _LEAST_UNEXPLAINED))
        self._degrees_of_freedom = max((1 - leverage).sum(), 1.0)

        basis_scores = self._basis.T @ residuals  # B' r
        self._squared_basis_scores = basis_scores @ basis_scores
        net_residuals = residuals - self._basis @ basis_scores
        self._residual_sum = ResidualSum(net_residuals, background.spread_group)

    def __call__(self, markers: Floats) -> tuple[Floats, Floats]:
        """Test some markers, given as people by markers.

        Returns
        -------
        log_p : ndarray of shape (n_markers,)
            The log of each two-sided p-value.
        normal_loadings : ndarray of shape (n_people, n_markers)
            The standard deviation of each l_i R_i, with the sign of l_i. Times a standard normal
            for each person, they give null scores with the markers' correlation.
        """
        unexplained = _centered_within(markers, self._comparison_group)
        slopes = self._basis.T @ unexplained  # a
        unexplained -= self._basis @ slopes  # e
        sum_of_squares = np.einsum("nb,nb->b", unexplained, unexplained)
        noise_variance = sum_of_squares / self._degrees_of_freedom  # s^2
        loadings = np.multiply(unexplained, self._leverage_correction[:, None], out=unexplained)

        # The slopes are partly noise. That part is taken out of the design's variance, and is
        # multiplied by the residuals as they were observed.
        design_variance = np.einsum("kb,kb->b", slopes, self._basis_covariance @ slopes)
        from_noise = noise_variance * np.trace(self._basis_covariance)
        normal_variance = np.maximum(design_variance - from_noise, 0.0)  # v
        from_group_means = self._residual_sum.mean**2 @ loadings**2
        normal_variance += noise_variance * self._squared_basis_scores + from_group_means

        scores = self._residuals @ markers  # U
        log_p = self._residual_sum.log_p(scores, loadings, normal_variance)
        return log_p, loadings * np.sqrt(self._residual_sum.variance)[:, None]
