"""A column to impute, as a choice among a few *candidates*.

A category's candidates are its levels. A number's are narrow bins of its measured values, so no
shape is assumed for its distribution: it may be skewed, or have many zeros. Once a gap has a
candidate, it takes the value of a measured *donor* row that has the same one.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri
from scipy.stats import rankdata

from cc_survival._arrays import Bools, Floats, Ints
from cc_survival._types import ColumnName
from cc_survival.designs.study import Study
from cc_survival.imputing.conditional import Tilt
from cc_survival.inputs.columns import distinct
from cc_survival.inputs.frames import column
from cc_survival.inputs.variables import Variable

# A number with this few values is imputed as a category, as genotypes and indicators should be.
_FEW_VALUES = 5
# A bin of width w in normal scores hides the share w^2 / 12 of the variance, and weakens effects by
# as much. So w shrinks as the fourth root of the number of values, which keeps that bias a small
# part of a standard error. The least width bounds the time.
_WIDEST_BIN = 0.25
_NARROWEST_BIN = 0.125
_VALUES_FOR_WIDEST_BIN = 400
# The first and last bins have about this many values, or this share of them if that is more.
_VALUES_IN_END_BIN = 4
_SHARE_IN_END_BIN = 0.0005
# A skewed number is also cut at equal steps of its range, since a long tail holds much of the risk.
_STEPS_OF_RANGE = 10
# Numbers that correlate less than this with their normal scores count as skewed.
_NEARLY_NORMAL = 0.985
# The SDs of the normal priors of slopes on standardised features. The first two only keep them
# finite. A category's is a log odds ratio, and a number's is r / (1 - r^2) at a correlation of r.
PRIOR_SD_FOR_CATEGORY = 2.5
_PRIOR_SD_FOR_LOCATION = 30.0
# A slope of this size changes a number's variance by about a third.
_PRIOR_SD_FOR_SHAPE = 0.25


def normal_scores(values: Floats) -> Floats:
    """Return the normal quantile of each value's rank. Tied values share their mean quantile."""
    _, code = np.unique(values, return_inverse=True)
    quantiles = ndtri((rankdata(values, "ordinal") - 0.5) / len(values))
    return (np.bincount(code, quantiles) / np.bincount(code))[code]


def is_skewed(values: Floats, scores: Floats) -> bool:
    """Tell whether numbers are far enough from normal for their `scores` to be another variable."""
    has_many_values = len(np.unique(values)) > _FEW_VALUES
    return has_many_values and np.corrcoef(values, scores)[0, 1] < _NEARLY_NORMAL


@dataclass(frozen=True)
class IncompleteColumn:
    """A column to impute.

    Attributes
    ----------
    name : str or int
    known, gaps : ndarray of int
        The sampled rows that have a value, and those that do not.
    candidate : ndarray of int
        The candidate of each row of `known`.
    typical_rows : ndarray of shape (n_candidates,)
        For each candidate, the row with its median value.
    statistics : ndarray of shape (n_candidates, n_statistics)
        What other variables predict: a number's normal score, or the indicators of a category.
    shapes : ndarray of shape (n_candidates, n_shapes)
        Further statistics of a number, along which its spread and its tail may vary.
    categorical, skewed : bool
        Whether it is imputed as a category, and whether it is a number that is far from normal.
    """

    name: ColumnName
    known: Ints
    gaps: Ints
    candidate: Ints
    typical_rows: Ints
    statistics: Floats
    shapes: Floats
    categorical: bool
    skewed: bool = False

    @classmethod
    def read(cls, study: Study, name: ColumnName, is_label: bool) -> "IncompleteColumn":
        """Read a sampled column. It `is_label` if the model takes it so, whatever its type."""
        series = column(study.frame, name, "columns")
        codes, levels = distinct(series)
        is_known = codes >= 0
        _require_cases_and_controls(name, is_known, study.sample.case[study.person])
        known = np.flatnonzero(is_known)
        gaps = np.flatnonzero(~is_known)

        variable = Variable.infer(series[is_known], "", is_label)
        if variable.levels is not None or len(levels) <= _FEW_VALUES:
            _, first, candidate = np.unique(codes[known], return_index=True, return_inverse=True)
            indicators = np.eye(len(first))[:, 1:]
            no_shapes = indicators[:, :0]
            return cls(name, known, gaps, candidate, known[first], indicators, no_shapes, True)

        values = variable.read(study.frame[is_known], "")
        scores = normal_scores(values)
        candidate = _bins(values, scores)
        sizes = np.bincount(candidate)
        middle_ranks = np.cumsum(sizes) - (sizes + 1) // 2
        typical_rows = known[np.argsort(values, kind="stable")[middle_ranks]]
        mean_scores = np.bincount(candidate, scores) / sizes
        skewed = is_skewed(values, scores)
        others = [mean_scores**2, np.bincount(candidate, values) / sizes][: 1 + skewed]
        shapes = _orthonormal([np.ones(len(sizes)), mean_scores, *others], sizes)[:, 2:]
        statistics = mean_scores[:, None]
        return cls(name, known, gaps, candidate, typical_rows, statistics, shapes, False, skewed)

    @property
    def n_candidates(self) -> int:
        """The number of levels or bins."""
        return len(self.typical_rows)

    def tilts(self, features: Floats, shape_features: Floats) -> list[Tilt]:
        """Return how the distribution depends on some rows' features."""
        prior_sd = PRIOR_SD_FOR_CATEGORY if self.categorical else _PRIOR_SD_FOR_LOCATION
        tilts = [Tilt(statistic, features, prior_sd) for statistic in self.statistics.T]
        return tilts + [Tilt(shape, shape_features, _PRIOR_SD_FOR_SHAPE) for shape in self.shapes.T]

    def completed(self, candidate_of_gaps: Ints) -> Ints:
        """Return every row's candidate, given those of the gaps."""
        candidate = np.empty(len(self.known) + len(self.gaps), dtype=np.intp)
        candidate[self.known] = self.candidate
        candidate[self.gaps] = candidate_of_gaps
        return candidate

    def draw_donors(
        self, candidate_of_gaps: Ints, case: Bools, weights: Floats, rng: np.random.Generator
    ) -> Ints:
        """Draw a row for each gap from those with its candidate, in proportion to their `weights`.

        If possible the donor is a `case` just when the recipient is, which keeps what association
        there is within a bin.
        """
        donor_pool = 2 * self.candidate + case[self.known]
        pool = 2 * candidate_of_gaps + case[self.gaps]
        totals = np.bincount(donor_pool, weights[self.known], 2 * self.n_candidates)
        pool = np.where(totals[pool] > 0, pool, pool ^ 1)  # the other pool of the same candidate

        order = np.argsort(donor_pool, kind="stable")
        cumulative = np.cumsum(weights[self.known][order])
        points = np.cumsum(totals)[pool] - rng.random(len(pool)) * totals[pool]
        position = cumulative.searchsorted(points)
        return self.known[order[np.minimum(position, len(order) - 1)]]


def _bins(values: Floats, scores: Floats) -> Ints:
    """Return each number's bin. The bins are numbered upwards, and none is empty."""
    n_values = len(values)
    width = _WIDEST_BIN * (_VALUES_FOR_WIDEST_BIN / n_values) ** 0.25
    width = np.clip(width, _NARROWEST_BIN, _WIDEST_BIN)
    last_edge = -ndtri(max(min(_VALUES_IN_END_BIN, n_values / 10) / n_values, _SHARE_IN_END_BIN))
    position = np.floor(np.clip(scores, -last_edge, last_edge) / width)
    if is_skewed(values, scores):
        range_edges = np.linspace(values.min(), values.max(), _STEPS_OF_RANGE + 1)[1:-1]
        position = position + range_edges.searchsorted(values)
    return np.unique(position, return_inverse=True)[1]


def _orthonormal(statistics: list[Floats], sizes: Ints) -> Floats:
    """Return each statistic less its regression on the earlier ones, with a mean square of 1."""
    root_shares = np.sqrt(sizes / sizes.sum())[:, None]
    return np.linalg.qr(np.column_stack(statistics) * root_shares)[0] / root_shares


def _require_cases_and_controls(name: ColumnName, is_known: Bools, case: Bools) -> None:
    """Refuse a column that no case has, or no control."""
    for group, in_group in (("cases", case), ("controls", ~case)):
        if in_group.any() and not (is_known & in_group).any():
            raise ValueError(
                f"Column {name!r} is missing for all the sampled {group}, so nothing shows how "
                "it is related to the outcome, and it cannot be imputed. Leave it out."
            )
