"""Predict expensive covariates for a whole roster, to make auxiliaries for calibration."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import clone, is_classifier
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import has_fit_parameter

from cc_survival._arrays import Floats
from cc_survival.designs.study import Study
from cc_survival.inputs.covariates import Covariates, is_marked_categorical
from cc_survival.inputs.frames import column
from cc_survival.inputs.variables import Variable
from cc_survival.variance.streams import fix_seed


def impute_for_everyone(
    study: Study, impute: Mapping[Any, Any], predictors: list[Any], formula: str, random_state: Any
) -> pd.DataFrame:
    """Return the roster with each expensive column replaced by its prediction.

    The sampled people's measurements are replaced too. An auxiliary that depended on who was
    sampled would bias the calibrated fit.
    """
    if study.roster is None:
        raise ValueError(
            "fit_calibrated needs the whole roster, but the data hold only sampled rows. Pass "
            "every member of the cohort, and leave out cohort_size."
        )
    if (
        not isinstance(impute, Mapping)
        or not impute
        or not predictors
        or set(impute) & set(predictors)
    ):
        raise ValueError(
            "impute must map each expensive column to a scikit-learn estimator, and predictors "
            "must list other columns that are known for everyone."
        )
    roster, seed = study.roster.frame.copy(deep=False), fix_seed(random_state) % 2**32
    remedy = "A predictor needs a value for everyone in the roster: impute it, or leave it out."
    recipe = Covariates.from_columns(roster, predictors, remedy)
    features = pd.DataFrame(recipe.transform(roster), columns=recipe.names)
    for name, estimator in impute.items():
        remedy = "An expensive covariate must be known for everyone who was sampled."
        variable = Variable.infer(
            column(study.frame, name, "impute"), remedy, is_marked_categorical(name, formula)
        )
        if variable.levels is not None and not is_classifier(estimator):
            raise ValueError(
                f"Column {name!r} is categorical, so impute needs a classifier for it."
            )
        target = variable.read(study.frame, remedy)
        fitted = _fit(estimator, features[study.roster.sampled], target, study.sample.weights, seed)
        if variable.levels is not None:
            roster[name] = pd.Categorical.from_codes(fitted.predict(features), variable.levels)
        elif is_classifier(fitted) and hasattr(fitted, "predict_proba"):
            roster[name] = fitted.predict_proba(features) @ fitted.classes_
        else:
            roster[name] = fitted.predict(features)
    return roster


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
    return estimator.fit(
        features, target, **({f"{prefix}sample_weight": weights} if weighted else {})
    )


def with_influence_columns(
    roster: pd.DataFrame, influence: Floats, coefficients: pd.Index
) -> tuple[pd.DataFrame, list[str]]:
    """Return the roster with a column of influences for each coefficient, and their names."""
    names = [f"influence on {name}" for name in coefficients]
    return roster.assign(**dict(zip(names, np.transpose(influence), strict=True))), names
