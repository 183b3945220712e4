"""What each column is to an analysis, and what the complete ones say about the others."""

from collections.abc import Sequence
from dataclasses import dataclass

import pandas as pd

from cc_survival._arrays import Floats, Ints
from cc_survival._types import ColumnName
from cc_survival.designs.study import Study
from cc_survival.formulas.terms import Formula
from cc_survival.imputing.features import design_features, read_complete, scores_of_skewed
from cc_survival.imputing.outcomes import matched_sets
from cc_survival.inputs.columns import read_labels


@dataclass(frozen=True)
class Roles:
    """What each column is to an analysis.

    Attributes
    ----------
    columns : list
        The columns to impute. Any that has no gap serves only to predict the others.
    predictors : list
        Complete columns from outside the model.
    formulas : list of Formula
    curve_groups, baseline_strata : list
        The columns whose groups have a curve, or a baseline hazard, of their own.
    other_groups : list
        Further columns of labels, such as those that the design matched on.
    """

    columns: list[ColumnName]
    predictors: list[ColumnName]
    formulas: list[Formula]
    curve_groups: list[ColumnName]
    baseline_strata: list[ColumnName]
    other_groups: list[ColumnName]

    @property
    def covariates(self) -> list[ColumnName]:
        """The columns that the formulas use."""
        return list(dict.fromkeys(name for formula in self.formulas for name in formula.columns))

    @property
    def labels(self) -> list[ColumnName]:
        """The columns that are taken as labels, whatever their type."""
        in_formulas = [name for formula in self.formulas for name in formula.categorical_columns]
        return in_formulas + self.curve_groups + self.baseline_strata + self.other_groups

    def cells(self, incomplete: Sequence[ColumnName]) -> list[list[ColumnName]]:
        """Return the sets of labels whose combinations need a term in the outcome model."""
        groups = dict.fromkeys(self.baseline_strata + self.other_groups)
        cells = [[name] for name in groups if name in incomplete]
        return [*cells, self.curve_groups] if self.curve_groups else cells

    def baseline_stratum(self, study: Study, incomplete: Sequence[ColumnName]) -> Ints:
        """Return each row's baseline stratum, by those of its columns that are complete."""
        return read_labels(study.frame, _without(self.baseline_strata, incomplete), "strata")[0]

    def complete_features(self, study: Study, incomplete: Sequence[ColumnName]) -> list[Floats]:
        """Return the predictors, the facts of the design, and the scores of skewed variables."""
        subgroups = [name for formula in self.formulas for name in formula.grouping_columns]
        names = _without([*self.covariates, *self.predictors, *self.columns], incomplete)
        encoded = {name: read_complete(study.frame, name, name in subgroups) for name in names}
        outside_model = [matrix for name, matrix in encoded.items() if name not in self.covariates]
        variables = [matrix[:, 0] for matrix in encoded.values() if matrix.shape[1] == 1]
        if study.outcome.entry is not None:
            variables.append(study.outcome.entry)
        return [*outside_model, *design_features(study), *scores_of_skewed(variables)]

    def groupings(self, study: Study, incomplete: Sequence[ColumnName]) -> list[Ints]:
        """Return each distinct way in which the rows are grouped, apart from any matched sets."""
        sample = study.sample
        groupings = [
            self.baseline_stratum(study, incomplete),
            sample.sampling_stratum[study.person],
        ]
        if sample.cluster is not None:
            groupings.append(sample.cluster[study.person])
        for name in _without(self.other_groups, incomplete):
            groupings.append(read_labels(study.frame, [name], "a column of groups")[0])

        # Numbered in the order of their first rows, groups that are the same have the same codes.
        renumbered = [pd.factorize(group)[0] for group in groupings]
        distinct = {group.tobytes(): group for group in renumbered if group.any()}
        sets = matched_sets(study)
        if sets is not None:
            distinct.pop(pd.factorize(sets)[0].tobytes(), None)
        return list(distinct.values())


def _without(names: Sequence[ColumnName], excluded: Sequence[ColumnName]) -> list[ColumnName]:
    return [name for name in dict.fromkeys(names) if name not in excluded]
