"""Write a pipeline's scaler into the terms, so that the file takes the columns as they were."""

from collections.abc import Sequence

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.preprocessing import MaxAbsScaler, MinMaxScaler, RobustScaler, StandardScaler

from cc_survival._arrays import Floats
from cc_survival._messages import UnsupportedError
from cc_survival.exporting.layout import Contents
from cc_survival.formulas.encoding import Encoding
from cc_survival.formulas.portable import Expression, substitute

_SCALERS = (StandardScaler, MinMaxScaler, RobustScaler, MaxAbsScaler)
# What these learn is the least or the greatest value, which is one person's.
_OF_EXTREMES = (MinMaxScaler, MaxAbsScaler)


def only_scaler(transformers: Sequence[BaseEstimator]) -> BaseEstimator | None:
    """Return a pipeline's scaler, if it has one, and refuse any other transformer."""
    for position, step in enumerate(transformers):
        name = type(step).__name__
        if type(step) not in _SCALERS:  # a subclass could do anything
            refused = f"a {name}"
        elif getattr(step, "clip", False):
            refused = f"a {name} with clip=True"
        elif position > 0:
            refused = f"a second scaler, {name}"
        else:
            continue
        raise UnsupportedError(
            f"export cannot write a pipeline with {refused}. It takes one StandardScaler, "
            "MinMaxScaler, RobustScaler or MaxAbsScaler. Transform the data first, or in a formula."
        )
    return transformers[0] if transformers else None


def _shift_and_spread(scaler: BaseEstimator) -> tuple[Floats, Floats]:
    """Return the vectors for which a scaler gives (x - shift) / spread."""
    zeros = np.zeros(scaler.n_features_in_)
    if isinstance(scaler, MinMaxScaler):
        return -scaler.min_ / scaler.scale_, 1 / scaler.scale_
    spread = zeros + 1 if scaler.scale_ is None else scaler.scale_
    if isinstance(scaler, StandardScaler) and scaler.with_mean:
        return scaler.mean_, spread
    if isinstance(scaler, RobustScaler) and scaler.with_centering:
        return scaler.center_, spread
    return zeros, spread


def before_scaling(contents: Contents, scaler: BaseEstimator, encoding: Encoding) -> Contents:
    """Return the contents of the same model, as a function of the scaler's input.

    A term that is just a column takes the scaling into its centre and coefficient, so that the
    file does not hold what the scaler learnt.
    """
    if contents["strata"] or contents["categories"]:
        raise UnsupportedError(
            "export cannot write strata or categories of scaled columns. Fit without the "
            "pipeline, and scale in the formula with per_sd()."
        )
    names = scaler.get_feature_names_out().tolist()
    # The fitter saw the scaler's columns in order, under their names or as an array.
    if encoding.input_columns not in (names, [f"x{k}" for k in range(len(names))]):
        raise UnsupportedError(
            "export cannot match the fitter's columns with the scaler's. Fit the pipeline to the "
            "X and y of design.to_xy."
        )
    shifts, spreads = (vector.tolist() for vector in _shift_and_spread(scaler))
    position_of = {name: position for position, name in enumerate(encoding.input_columns)}
    scaled: dict[str | int, Expression] = {
        name: ["/", ["-", ["column", names[k]], shifts[k]], spreads[k]]
        for name, k in position_of.items()
    }
    coef_factors = []

    def unscaled(term: Contents) -> Contents:
        match term["value"]:
            case ["column", name]:
                k = position_of[name]
                coef_factors.append(1 / spreads[k])
                return {
                    "name": names[k],
                    "value": ["column", names[k]],
                    "center": shifts[k] + spreads[k] * term["center"],
                    "coef": term["coef"] / spreads[k],
                }
        if isinstance(scaler, _OF_EXTREMES):
            raise UnsupportedError(
                f"export cannot write the term {term['name']!r} after a {type(scaler).__name__}, "
                "since the file would hold somebody's extreme values. Use StandardScaler."
            )
        coef_factors.append(1.0)
        return term | {"value": substitute(term["value"], scaled)}

    causes = [
        cause | {"terms": [unscaled(term) for term in cause["terms"]]}
        for cause in contents["causes"]
    ]
    covariance = np.array(contents["covariance"]) * np.outer(coef_factors, coef_factors)
    return contents | {"causes": causes, "covariance": covariance.tolist()}
