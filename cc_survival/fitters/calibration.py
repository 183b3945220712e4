"""Calibrate the weights to a fit of the whole cohort, with its expensive covariates predicted."""

from collections.abc import Mapping
from copy import copy
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn import config_context
from sklearn.base import clone, is_classifier
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import has_fit_parameter

from cc_survival._arrays import Bools, Floats, Ints
from cc_survival.designs.base import declaration_of
from cc_survival.designs.full_cohort import FullCohort
from cc_survival.designs.study import Roster, Study
from cc_survival.fits.analysis import Analysis, Calibration
from cc_survival.fits.cox import CoxFit
from cc_survival.fits.findings import Log
from cc_survival.fitters.cox_settings import CoxSettings
from cc_survival.fitters.sequence import run_analysis
from cc_survival.formulas.covariates import Covariates
from cc_survival.inputs.frames import as_list, column
from cc_survival.inputs.variables import Variable
from cc_survival.variance import Linearization
from cc_survival.variance.streams import fix_seed

_N_FOLDS = 5


@dataclass(frozen=True)
class InfluenceCalibration(Calibration):
    """Rake the weights to the influences of a fit to the whole cohort (Breslow et al. 2009).

    Attributes
    ----------
    learners : dict
        From each expensive column to the unfitted estimator that predicts it for everyone.
    predictors : dict
        From each expensive column to the columns that it is predicted from.
    seed : int
    """

    learners: dict[Any, Any]
    predictors: dict[Any, list[Any]]
    seed: int

    @classmethod
    def of(cls, impute: Mapping[Any, Any], predictors: Any, random_state: Any) -> Self:
        """Read the arguments of `fit_calibrated`."""
        of_each = _predictors_of_each(impute, predictors)
        # Without a seed, a learner that has no randomness of its own still gives one result.
        seed = 0 if random_state is None else fix_seed(random_state) % 2**32
        return cls({name: clone(learner) for name, learner in impute.items()}, of_each, seed)

    def calibrated(self, analysis: Analysis, study: Study, log: Log) -> Study:
        """Return the study with its weights calibrated."""
        design = copy(analysis.source.design)
        if "calibrate_to" not in design.get_params():
            given = type(design).__name__
            raise ValueError(f"fit_calibrated needs a CaseCohort or TwoPhase design; got {given}.")
        if study.roster is None:
            raise ValueError(
                "fit_calibrated needs the whole roster, but the data hold only sampled rows. Pass "
                "every member of the cohort, and leave out cohort_size."
            )
        assert isinstance(analysis.settings, CoxSettings)
        of_whole_cohort = replace(
            analysis,
            settings=CoxSettings("ipw", analysis.settings.ties),
            source=replace(analysis.source, design=FullCohort()),
            strategy=Linearization(),
            calibration=None,
        )
        predicted = study.roster.frame.copy(deep=False)
        categorical = analysis.formulas[0].categorical_columns
        for name in self.predictors:
            predicted[name] = self._predict(name, study, study.roster, name in categorical)
        whole = run_analysis(of_whole_cohort, predicted)
        assert isinstance(whole, CoxFit)
        log.add(finding for finding in whole.findings if finding.code == "not-converged")
        names = [f"influence on {name}" for name in whole.names]
        roster = study.roster.frame.assign(
            **dict(zip(names, whole.model.influence().T, strict=True))
        )
        design.set_params(calibrate_to=declaration_of(design).auxiliary + names)
        return replace(analysis.source, design=design).read_for_fit(roster)

    def _predict(self, name: Any, study: Study, roster: Roster, categorical: bool) -> Any:
        """Return an expensive column's prediction for everyone in the roster.

        An auxiliary that depended on whether its person was sampled would bias the calibrated fit.
        So the sampled people's measurements are replaced too, and nobody is predicted by a model
        that has seen them.
        """
        learner, sampled = self.learners[name], roster.sampled
        remedy = "A predictor needs a value for everyone in the roster: impute it, or leave it out."
        recipe = Covariates.from_columns(roster.frame, self.predictors[name], remedy)
        features = pd.DataFrame(recipe.transform(roster.frame, remedy), columns=recipe.names)
        remedy = "An expensive covariate must be known for everyone who was sampled."
        variable = Variable.infer(column(study.frame, name, "impute"), remedy, categorical)
        if variable.levels is not None and not is_classifier(learner):
            raise ValueError(
                f"Column {name!r} is categorical, so impute needs a classifier for it."
            )
        target = variable.read(study.frame, remedy)
        fold = _folds(sampled, study.sample.cell, target * is_classifier(learner), self.seed)
        predicted = np.empty(len(sampled))
        for held_out in (fold == k for k in np.unique(fold)):
            train = ~held_out[sampled]
            if np.ptp(target[train]) == 0:  # a rare class is all in this fold
                predicted[held_out] = target[train][0]
                continue
            weights = study.sample.weights[train]
            fitted = _fit(learner, features[sampled & ~held_out], target[train], weights, self.seed)
            gives_chances = is_classifier(fitted) and hasattr(fitted, "predict_proba")
            if variable.levels is None and gives_chances:
                predicted[held_out] = fitted.predict_proba(features[held_out]) @ fitted.classes_
            else:
                predicted[held_out] = fitted.predict(features[held_out])
        if variable.levels is None:
            return predicted
        return pd.Categorical.from_codes(predicted.astype(int), variable.levels)


def _predictors_of_each(impute: Any, predictors: Any) -> dict[Any, list[Any]]:
    names = list(impute) if isinstance(impute, Mapping) else []
    by_name = predictors if isinstance(predictors, Mapping) else dict.fromkeys(names, predictors)
    lists = {name: as_list(own) for name, own in by_name.items()}
    if (
        not names
        or set(lists) != set(names)
        or any(not own or set(own) & set(names) for own in lists.values())
    ):
        raise ValueError(
            "impute must map each expensive column to a scikit-learn estimator, and predictors "
            "must list other columns that are known for everyone: one list, or a mapping with a "
            "list for each key of impute."
        )
    return lists


def _folds(sampled: Bools, cell: Ints, classes: Floats, seed: int) -> Ints:
    """Deal the roster into folds at random, evenly within each class and sampling cell."""
    keys = np.full((2, len(sampled)), -1.0)
    keys[:, sampled] = cell, classes
    order = np.lexsort((np.random.default_rng(seed).random(len(sampled)), *keys, sampled))
    return np.argsort(order) % _N_FOLDS


def _fit(estimator: Any, features: pd.DataFrame, target: Floats, weights: Floats, seed: int) -> Any:
    """Fit a seeded copy, with the design's weights if it takes weights."""
    estimator = clone(estimator)
    unseeded = [
        name
        for name, value in estimator.get_params().items()
        if name.endswith("random_state") and value is None
    ]
    estimator.set_params(**dict.fromkeys(unseeded, seed))
    last, prefix = estimator, ""
    if isinstance(estimator, Pipeline):
        last, prefix = estimator[-1], f"{estimator.steps[-1][0]}__"
    weighted = has_fit_parameter(last, "sample_weight")
    options = {f"{prefix}sample_weight": weights} if weighted else {}
    with config_context(enable_metadata_routing=False):  # so that steps can be named
        return estimator.fit(features, target, **options)
