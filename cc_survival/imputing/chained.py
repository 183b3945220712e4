"""Draw missing covariates by chained equations that use the outcome and the design.

Each incomplete column in turn is regressed, among the people for whom it is known, on

- the other covariates, with their latest imputations, and the user's predictors;
- each cause's event indicator D, and the cohort's Nelson-Aalen hazard H(T) of that cause over the
  person's follow-up (White and Royston 2009);
- D and H(T) times each covariate with which the column interacts in the model;
- the baseline strata, and all that the sampling depended on: the sampling strata, who was sampled
  as a case, and the log of the weight. So the regression needs no design weights.

It is fitted under independent exponential weights. That is a Bayesian bootstrap, which passes the
uncertainty of the regression on to the imputations. A category is drawn from a multinomial logistic
model. A number is drawn as its fitted value plus a resampled residual, and then moved to the
nearest value that was observed. So each imputed value is that of some *donor* row.
"""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from sklearn.linear_model import LogisticRegression, Ridge

from cc_survival._arrays import Bools, Floats, Ints, ratio
from cc_survival._threads import one_blas_thread
from cc_survival._types import ColumnName
from cc_survival.designs.study import Study
from cc_survival.formulas.covariates import Covariates
from cc_survival.formulas.terms import Formula
from cc_survival.inputs.columns import distinct, read_labels
from cc_survival.inputs.frames import column
from cc_survival.inputs.outcomes import RightCensored
from cc_survival.inputs.variables import Variable
from cc_survival.models.risk_sets.sets import RiskSets

# The passes over the columns, by which the imputations forget their random start.
_CYCLES = 6
# A number with this few values is imputed as a category, as genotypes and indicators should be.
_FEW_VALUES = 5
# The measured people needed for each indicator of a stratum, so that small strata do not overfit.
_PEOPLE_PER_STRATUM_TERM = 20
# This weak penalty keeps a category possible where a predictor happens to separate it.
_INVERSE_LOGISTIC_PENALTY = 20.0
# The logistic regression stops once its gradient is this small.
_LOGISTIC_TOLERANCE = 1e-6
# This penalty only keeps the linear regression solvable where features are collinear.
_RIDGE_PENALTY = 1e-3
# A feature whose SD is below this share of its size is constant but for rounding.
_NEGLIGIBLE_SPREAD = 1e-12
_REMEDY_FOR_MISSING = "Name it among the columns of MultiplyImputed, or leave it out."


@dataclass(frozen=True)
class IncompleteColumn:
    """A column to impute.

    Attributes
    ----------
    name : str or int
    values : ndarray
        For each sampled row, a number or the code of a category. It means nothing in a gap.
    known : ndarray of bool
        Whether each row has a value.
    categorical : bool
        Whether it is imputed as a category.
    interacts_with : list
        The other columns that share a term of the model with it.
    """

    name: ColumnName
    values: Floats
    known: Bools
    categorical: bool
    interacts_with: list[ColumnName]

    @classmethod
    def read(
        cls, study: Study, name: ColumnName, formulas: list[Formula], covariates: list[ColumnName]
    ) -> "IncompleteColumn":
        """Read a sampled column, given the model's `formulas` and the columns that they use."""
        series = column(study.frame, name, "columns")
        codes, levels = distinct(series)
        known = codes >= 0
        case = study.sample.case[study.person]
        for group, in_group in (("cases", case), ("controls", ~case)):
            if in_group.any() and not (known & in_group).any():
                raise ValueError(
                    f"Column {name!r} is missing for all the sampled {group}, so nothing shows how "
                    "it is related to the outcome, and it cannot be imputed. Leave it out."
                )
        declared_categorical = any(name in formula.categorical_columns for formula in formulas)
        variable = Variable.infer(series[known], "", declared_categorical)
        categorical = variable.levels is not None or len(levels) <= _FEW_VALUES
        values = codes.astype(float)
        if not categorical:
            values[known] = variable.read(study.frame[known], "")
        terms = [term for formula in formulas for term in formula.all_terms if name in term.columns]
        interacts_with = [
            other
            for other in covariates
            if other != name and any(other in term.columns for term in terms)
        ]
        return cls(name, values, known, categorical, interacts_with)

    def as_features(self, donors: Ints) -> Floats:
        """Return the column, completed from `donors`, as other regressions take it."""
        values = self.values.copy()
        values[~self.known] = values[donors]
        if not self.categorical:
            return values[:, None]
        return (values[:, None] == np.unique(values)[1:]).astype(float)

    def on_better_scale(self, features: Floats) -> "IncompleteColumn":
        """Take the logarithm of positive numbers, if a normal regression then fits them better.

        As in Box and Cox's comparison of likelihoods, the residual SD of the logarithms is
        multiplied by the geometric mean, which puts it in the units of the numbers.
        """
        observed = self.values[self.known]
        if self.categorical or observed.min() <= 0:
            return self
        X = _standardized(features[self.known])
        responses = np.column_stack([observed, np.log(observed)])
        slopes = np.linalg.lstsq(X, responses - responses.mean(axis=0), rcond=None)[0]
        sd_of_numbers, sd_of_logs = (responses - X @ slopes).std(axis=0)
        geometric_mean = np.exp(responses[:, 1].mean())
        if sd_of_numbers <= sd_of_logs * geometric_mean:
            return self
        return replace(self, values=np.log(np.where(self.known, self.values, 1)))

    def draw(self, features: Floats, rng: np.random.Generator) -> Ints:
        """Return a donor row for each missing value."""
        X = _standardized(features)
        known_rows = np.flatnonzero(self.known)
        y = self.values[known_rows]
        weights = rng.standard_exponential(len(known_rows))
        distinct_values, first_with_value = np.unique(y, return_index=True)
        donor_of_value = known_rows[first_with_value]
        if len(distinct_values) == 1:
            return donor_of_value.repeat(len(X) - len(y))
        if self.categorical:
            codes = self._draw_categories(X, distinct_values.searchsorted(y), weights, rng)
            return donor_of_value[codes]
        numbers = self._draw_numbers(X, y, weights, rng)
        midpoints = (distinct_values[1:] + distinct_values[:-1]) / 2
        return donor_of_value[midpoints.searchsorted(numbers)]

    def _draw_categories(
        self, X: Floats, codes: Ints, weights: Floats, rng: np.random.Generator
    ) -> Ints:
        """Draw a code for each gap. `X` has every row; `codes` and `weights` the known ones."""
        model = LogisticRegression(
            C=_INVERSE_LOGISTIC_PENALTY, solver="newton-cholesky", tol=_LOGISTIC_TOLERANCE
        )
        model.fit(X[self.known], codes, sample_weight=weights)
        cumulative = model.predict_proba(X[~self.known]).cumsum(axis=1)[:, :-1]
        uniform = rng.random((len(cumulative), 1))
        return (cumulative < uniform).sum(axis=1)

    def _draw_numbers(
        self, X: Floats, y: Floats, weights: Floats, rng: np.random.Generator
    ) -> Floats:
        """Draw a number for each gap. `X` has every row; `y` and `weights` the known ones."""
        model = Ridge(alpha=_RIDGE_PENALTY).fit(X[self.known], y, sample_weight=weights)
        fitted = X @ model.coef_ + model.intercept_
        # Each parameter shrinks the residuals twice: in the sample, and again in its bootstrap.
        n_known = len(y)
        n_parameters = X.shape[1] + 1
        residual_freedom = max(n_known - 2 * n_parameters, n_known / 2)
        residuals = (y - fitted[self.known]) * np.sqrt(n_known / residual_freedom)
        noise = rng.choice(residuals, len(X) - n_known, p=weights / weights.sum())
        return fitted[~self.known] + noise


def _standardized(features: Floats) -> Floats:
    """Return the columns with a mean of 0 and an SD of 1. A constant one becomes all zeros."""
    spread = features.std(axis=0)
    varies = spread > _NEGLIGIBLE_SPREAD * np.abs(features).max(axis=0)
    return ratio(features - features.mean(axis=0), np.where(varies, spread, 0.0))


def _outcome_features(study: Study, baseline_stratum: Ints) -> Floats:
    """Return each cause's event indicator, and the cohort's hazard of it over the follow-up."""
    outcome = study.outcome
    if not isinstance(outcome, RightCensored):  # an event is put in the middle of its interval
        duration = np.where(outcome.event, (outcome.lower + outcome.upper) / 2, outcome.lower)
        outcome = RightCensored(duration, outcome.event, outcome.entry)
    weights = study.sample.weights[study.person]
    features = []
    for event in outcome.events_by_cause():
        sets = RiskSets(outcome.duration, event, outcome.entry, baseline_stratum)
        hazard_jumps = ratio(sets.over_events(weights[sets.event_rows]), sets.at_risk(weights))
        features.append(event.astype(float))
        features.append(sets.intervals.accumulate(hazard_jumps))
    return np.column_stack(features)


def _complete_features(frame: pd.DataFrame, name: ColumnName, is_grouping: bool) -> Floats:
    """Return a column with no missing values as the regressions take it."""
    variable = Variable.infer(column(frame, name, "a covariate"), _REMEDY_FOR_MISSING, is_grouping)
    covariates = Covariates(Formula.of_columns([name]), [variable])
    return covariates.transform(frame, _REMEDY_FOR_MISSING)


def _stratum_features(stratum: Ints, n_known: int) -> Floats:
    """Return indicators of as many baseline or sampling strata as `n_known` people can support.

    The largest stratum is the reference, and the smallest ones join it.
    """
    largest_first = np.argsort(-np.bincount(stratum), kind="stable")
    n_indicators = n_known // _PEOPLE_PER_STRATUM_TERM
    return (stratum[:, None] == largest_first[1 : 1 + n_indicators]).astype(float)


class ChainedEquations:
    """The imputation models of one study. Calling it with a seed gives one imputation.

    Parameters
    ----------
    study : Study
    columns : list
        The columns to impute. Any that has no gap serves only to predict the others.
    covariates : list
        The columns that the survival model uses, apart from its baseline strata.
    formulas : list of Formula
        That model's formulas, which show what is categorical and what interacts.
    baseline_strata : list
        The columns whose groups have separate baseline hazards.
    predictors : list
        Complete columns from outside the model.

    Attributes
    ----------
    targets : list of IncompleteColumn
        The `columns` that have missing values.
    """

    def __init__(
        self,
        study: Study,
        columns: list[ColumnName],
        covariates: list[ColumnName],
        formulas: list[Formula],
        baseline_strata: list[ColumnName],
        predictors: list[ColumnName],
    ) -> None:
        frame = study.frame
        sample = study.sample
        candidates = [IncompleteColumn.read(study, name, formulas, covariates) for name in columns]
        targets = [candidate for candidate in candidates if not candidate.known.all()]
        incomplete = [target.name for target in targets]
        groupings = [name for formula in formulas for name in formula.grouping_columns]
        self._complete_features = {
            name: _complete_features(frame, name, name in groupings)
            for name in dict.fromkeys([*covariates, *predictors, *columns])
            if name not in incomplete
        }
        complete_strata = [name for name in baseline_strata if name not in incomplete]
        baseline_stratum, _ = read_labels(frame, complete_strata, "strata")
        n_known = min((target.known.sum() for target in targets), default=0)
        self._outcome_features = _outcome_features(study, baseline_stratum)
        design_features = [
            _stratum_features(sample.sampling_stratum[study.person], n_known),
            np.log(sample.weights)[study.person],
            sample.design_case[study.person],
        ]
        # These are in every regression, and do not change from one cycle to the next.
        self._fixed_features = np.column_stack(
            [
                self._outcome_features,
                _stratum_features(baseline_stratum, n_known),
                *design_features,
                *self._complete_features.values(),
            ]
        )
        self.targets = [target.on_better_scale(self._fixed_features) for target in targets]

    def __call__(self, seed: int) -> list[Ints]:
        """Return one imputation: for each target, the donors of its missing values."""
        rng = np.random.default_rng(seed)
        donors = []
        for target in self.targets:  # the chain starts from donors that are drawn at random
            n_missing = (~target.known).sum()
            donors.append(rng.choice(np.flatnonzero(target.known), n_missing))
        n_cycles = _CYCLES if len(self.targets) > 1 else 1
        with one_blas_thread():
            for _ in range(n_cycles):
                for position, target in enumerate(self.targets):
                    donors[position] = target.draw(self._features(target, donors), rng)
        return donors

    def _features(self, target: IncompleteColumn, donors: list[Ints]) -> Floats:
        """Return the features of a target's regression, given every target's latest `donors`."""
        imputed_features = {
            other.name: other.as_features(donors_of_other)
            for other, donors_of_other in zip(self.targets, donors, strict=True)
            if other is not target
        }
        features_of = self._complete_features | imputed_features
        # Under an interaction, the target's link with the outcome depends on the other covariate.
        interactions = [
            features_of[name] * outcome_feature[:, None]
            for name in target.interacts_with
            for outcome_feature in self._outcome_features.T
        ]
        return np.column_stack([self._fixed_features, *imputed_features.values(), *interactions])
