"""Draw missing covariates by chained equations that use the outcome and the design.

Each regression has the event and the cohort's cumulative hazard (White and Royston 2009), and all
that the sampling depended on, so it needs no weights. It is fitted to a Bayesian bootstrap of the
measured people, which makes the imputations proper.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from sklearn.linear_model import LogisticRegression, Ridge

from cc_survival._arrays import Bools, Floats, Ints, ratio
from cc_survival._threads import one_blas_thread
from cc_survival.designs.study import Study
from cc_survival.formulas.covariates import Covariates
from cc_survival.formulas.terms import Formula
from cc_survival.inputs.columns import distinct, read_labels
from cc_survival.inputs.frames import column
from cc_survival.inputs.outcomes import RightCensored
from cc_survival.inputs.variables import Variable
from cc_survival.models.risk_sets.sets import RiskSets

_CYCLES = 6
# A number with this few values is imputed as a category, as genotypes and indicators should be.
_FEW_VALUES = 5
_PEOPLE_PER_STRATUM_TERM = 20
_COMPLETE = "Name it among the columns of MultiplyImputed, or leave it out."


@dataclass(frozen=True)
class Target:
    """A column to impute. An imputed value is always one that some `donor` row holds.

    `values` are codes of categories, or else numbers; `partners` are what it interacts with.
    """

    name: Any
    values: Floats
    known: Bools
    categorical: bool
    partners: list[Any]

    @classmethod
    def read(cls, study: Study, name: Any, formulas: list[Formula], used: list[Any]) -> "Target":
        """Read a sampled column, given the model's `formulas` and the columns `used`."""
        series = column(study.frame, name, "columns")
        codes, levels = distinct(series)
        known, case = codes >= 0, study.sample.case[study.person]
        for who, chosen in (("cases", case), ("controls", ~case)):
            if chosen.any() and not (known & chosen).any():
                raise ValueError(
                    f"Column {name!r} is missing for all the sampled {who}, so nothing shows how "
                    "it is related to the outcome, and it cannot be imputed. Leave it out."
                )
        is_marked = any(name in formula.categorical_columns for formula in formulas)
        variable = Variable.infer(series[known], "", is_marked)
        categorical = variable.levels is not None or len(levels) <= _FEW_VALUES
        values = codes * 1.0
        if not categorical:
            values[known] = variable.read(study.frame[known], "")
        terms = [term for formula in formulas for term in formula.all_terms if name in term.columns]
        partners = [
            other
            for other in used
            if other != name and any(other in term.columns for term in terms)
        ]
        return cls(name, values, known, categorical, partners)

    def as_features(self, values: Floats) -> Floats:
        """Return the column as the other regressions take it."""
        return (
            (values[:, None] == np.unique(values)[1:]) * 1.0
            if self.categorical
            else values[:, None]
        )

    def on_better_scale(self, features: Floats) -> "Target":
        """Take the logarithm of positive numbers, if a normal regression then fits them better."""
        own, X = self.values[self.known], _standardized(features[self.known])
        if self.categorical or own.min() <= 0:
            return self
        both = np.column_stack([own, np.log(own)])
        spread = (both - X @ np.linalg.lstsq(X, both - both.mean(axis=0), rcond=None)[0]).std(
            axis=0
        )
        if spread[0] <= spread[1] * np.exp(both[:, 1].mean()):
            return self
        return Target(
            self.name,
            np.log(np.where(self.known, self.values, 1)),
            self.known,
            False,
            self.partners,
        )

    def draw(self, features: Floats, rng: np.random.Generator) -> Ints:
        """Return a donor row for each missing value."""
        X, donors = _standardized(features), np.flatnonzero(self.known)
        y, weights = self.values[donors], rng.standard_exponential(len(donors))
        values, first = np.unique(y, return_index=True)
        if len(values) == 1:
            return donors[first].repeat(len(X) - len(y))
        if self.categorical:
            # The weak penalty keeps a category possible where a predictor happens to separate it.
            model = LogisticRegression(C=20.0, solver="newton-cholesky", tol=1e-6)
            model.fit(X[donors], values.searchsorted(y), sample_weight=weights)
            reached = model.predict_proba(X[~self.known]).cumsum(axis=1)[:, :-1]
            return donors[first[(reached < rng.random((len(reached), 1))).sum(axis=1)]]
        model = Ridge(alpha=1e-3).fit(X[donors], y, sample_weight=weights)
        fitted = X @ model.coef_ + model.intercept_
        residuals = (y - fitted[donors]) * np.sqrt(
            len(y) / max(len(y) - 2 * X.shape[1] - 2, len(y) / 2)
        )
        drawn = fitted[~self.known] + rng.choice(
            residuals, len(X) - len(y), p=weights / weights.sum()
        )
        return donors[first[((values[1:] + values[:-1]) / 2).searchsorted(drawn)]]


def _standardized(features: Floats) -> Floats:
    spread = features.std(axis=0)
    return ratio(
        features - features.mean(axis=0), spread * (spread > 1e-12 * np.abs(features).max(axis=0))
    )


def _outcome_features(study: Study, stratum: Ints) -> Floats:
    """Return each cause's event indicator, and the cohort's hazard of it over the follow-up."""
    outcome, weights, features = study.outcome, study.sample.weights[study.person], []
    if not isinstance(outcome, RightCensored):
        middle = np.where(outcome.event, (outcome.lower + outcome.upper) / 2, outcome.lower)
        outcome = RightCensored(middle, outcome.event, outcome.entry)
    for event in outcome.events_by_cause():
        sets = RiskSets(outcome.duration, event, outcome.entry, stratum)
        jumps = ratio(sets.over_events(weights[sets.event_rows]), sets.at_risk(weights))
        features += [event * 1.0, sets.intervals.accumulate(jumps)]
    return np.column_stack(features)


def _complete_features(frame: pd.DataFrame, name: Any, is_grouping: bool) -> Floats:
    """Return a column with no gaps as the regressions take it."""
    variable = Variable.infer(column(frame, name, "a covariate"), _COMPLETE, is_grouping)
    return Covariates(Formula.of_columns([name]), [variable]).transform(frame, _COMPLETE)


def _stratum_features(stratum: Ints, n_known: int) -> Floats:
    """Return indicators of as many strata, largest first, as the measured people can support."""
    order = np.argsort(-np.bincount(stratum), kind="stable")
    return (stratum[:, None] == order[1 : 1 + n_known // _PEOPLE_PER_STRATUM_TERM]) * 1.0


class ChainedEquations:
    """Imputes some `columns` of a study from the others `used` by its model, and `predictors`."""

    def __init__(
        self,
        study: Study,
        columns: list[Any],
        used: list[Any],
        formulas: list[Formula],
        strata: list[Any],
        predictors: list[Any],
    ) -> None:
        frame, sample = study.frame, study.sample
        targets = [Target.read(study, name, formulas, used) for name in columns]
        targets = [own for own in targets if not own.known.all()]
        incomplete = [own.name for own in targets]
        groupings = [name for formula in formulas for name in formula.grouping_columns]
        self._complete = {
            name: _complete_features(frame, name, name in groupings)
            for name in dict.fromkeys([*used, *predictors, *columns])
            if name not in incomplete
        }
        stratum = read_labels(frame, [name for name in strata if name not in incomplete], "strata")[
            0
        ]
        n_known = min((own.known.sum() for own in targets), default=0)
        self._outcome = _outcome_features(study, stratum)
        design = [
            _stratum_features(own, n_known)
            for own in (stratum, sample.sampling_stratum[study.person])
        ]
        selection = [np.log(sample.weights), sample.design_case]
        self._shared = np.column_stack(
            [
                self._outcome,
                *design,
                *(own[study.person] for own in selection),
                *self._complete.values(),
            ]
        )
        self.targets = [own.on_better_scale(self._shared) for own in targets]

    def __call__(self, seed: Any) -> list[Ints]:
        """Return one imputation: for each target, the donors of its missing values."""
        rng, targets = np.random.default_rng(seed), self.targets
        donors = [rng.choice(np.flatnonzero(own.known), (~own.known).sum()) for own in targets]
        with one_blas_thread():
            for _ in range(_CYCLES if len(targets) > 1 else 1):
                for j, target in enumerate(targets):
                    donors[j] = target.draw(self._features(target, donors), rng)
        return donors

    def _features(self, target: Target, donors: list[Ints]) -> Floats:
        others = {}
        for own, rows in zip(self.targets, donors, strict=True):
            if own is not target:
                values = own.values.copy()
                values[~own.known] = values[rows]
                others[own.name] = own.as_features(values)
        # An interaction in the model makes the link with the outcome differ by the partner.
        crossed = [
            (self._complete | others)[name] * part[:, None]
            for name in target.partners
            for part in self._outcome.T
        ]
        return np.column_stack([self._shared, *others.values(), *crossed])
