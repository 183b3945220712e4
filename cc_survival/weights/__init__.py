"""Weights, and how they vary. Internal.

Read `sample` (who was drawn), `weighting` (their weights) and `noise` (the weights' first-order
variation) first. `ratios`, `calibration`, `staged`, `time_varying` and `matched` each make one kind
of weighting. `estimators` and `subcohort_estimators` say which weights each Cox method uses.
"""

__all__: list[str] = []
