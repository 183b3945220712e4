"""Predict expensive covariates for a whole roster, to make auxiliaries for calibration."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from sklearn import config_context
from sklearn.base import clone, is_classifier
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import has_fit_parameter

from cc_survival._arrays import Bools, Floats, Ints
from cc_survival.designs.study import Study
from cc_survival.formulas.covariates import Covariates, is_marked_categorical
from cc_survival.inputs.frames import as_list, column
from cc_survival.inputs.variables import Variable
from cc_survival.variance.streams import fix_seed

_N_FOLDS = 5


def impute_for_everyone(
    study: Study, impute: Mapping[Any, Any], predictors: Any, formula: str, random_state: Any
) -> pd.DataFrame:
    """Return the roster with each expensive column replaced by its prediction.

    An auxiliary that depended on whether its person was sampled would bias the calibrated fit. So
    the sampled people's measurements are replaced too, and nobody is predicted by a model that
    has seen them.
    """
    if study.roster is None:
        raise ValueError(
            "fit_calibrated needs the whole roster, but the data hold only sampled rows. Pass "
            "every member of the cohort, and leave out cohort_size."
        )
    roster, sampled = study.roster.frame.copy(deep=False), study.roster.sampled
    # Without a seed, a learner that has no randomness of its own still gives one result.
    seed = 0 if random_state is None else fix_seed(random_state) % 2**32
    for name, own in _predictors_of_each(impute, predictors).items():
        remedy = "A predictor needs a value for everyone in the roster: impute it, or leave it out."
        recipe = Covariates.from_columns(roster, own, remedy)
        features = pd.DataFrame(recipe.transform(roster, remedy), columns=recipe.names)
        remedy = "An expensive covariate must be known for everyone who was sampled."
        series, estimator = column(study.frame, name, "impute"), impute[name]
        variable = Variable.infer(series, remedy, is_marked_categorical(name, formula))
        if variable.levels is not None and not is_classifier(estimator):
            raise ValueError(
                f"Column {name!r} is categorical, so impute needs a classifier for it."
            )
        target, predicted = variable.read(study.frame, remedy), np.empty(len(roster))
        fold = _folds(sampled, study.sample.cell, target * is_classifier(estimator), seed)
        for held_out in (fold == k for k in np.unique(fold)):
            train = ~held_out[sampled]
            if np.ptp(target[train]) == 0:  # a rare class is all in this fold
                predicted[held_out] = target[train][0]
                continue
            fitted = _fit(
                estimator,
                features[sampled & ~held_out],
                target[train],
                study.sample.weights[train],
                seed,
            )
            if (
                variable.levels is None
                and is_classifier(fitted)
                and hasattr(fitted, "predict_proba")
            ):
                predicted[held_out] = fitted.predict_proba(features[held_out]) @ fitted.classes_
            else:
                predicted[held_out] = fitted.predict(features[held_out])
        levels = variable.levels
        roster[name] = (
            predicted
            if levels is None
            else pd.Categorical.from_codes(predicted.astype(int), levels)
        )
    return roster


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


def with_influence_columns(
    roster: pd.DataFrame, influence: Floats, coefficients: pd.Index
) -> tuple[pd.DataFrame, list[str]]:
    """Return the roster with a column of influences for each coefficient, and their names."""
    names = [f"influence on {name}" for name in coefficients]
    return roster.assign(**dict(zip(names, np.transpose(influence), strict=True))), names
