"""Design-weighted measures of prediction, which estimate their values in the whole cohort.

Each takes the `y` of ``design.to_xy``, or any subset of its rows.
"""

from cc_survival.metrics.accuracy import brier_score, integrated_brier_score
from cc_survival.metrics.calibration import calibration_curve, calibration_error, plot_calibration
from cc_survival.metrics.decisions import net_benefit, net_reclassification, plot_decision_curve
from cc_survival.metrics.discrimination import concordance_index, time_dependent_auc
from cc_survival.metrics.intervals import compare, confidence_interval
from cc_survival.metrics.recalibration import (
    calibration_slope,
    observed_over_expected,
    smooth_calibration_curve,
)
from cc_survival.metrics.scorers import make_survival_scorer

__all__ = [
    "brier_score",
    "calibration_curve",
    "calibration_error",
    "calibration_slope",
    "compare",
    "concordance_index",
    "confidence_interval",
    "integrated_brier_score",
    "make_survival_scorer",
    "net_benefit",
    "net_reclassification",
    "observed_over_expected",
    "plot_calibration",
    "plot_decision_curve",
    "smooth_calibration_curve",
    "time_dependent_auc",
]
