"""Folds that respect a design, and the validation of risk models on them."""

from cc_survival.model_selection.folds import CaseCohortKFold
from cc_survival.model_selection.validation import validate

__all__ = ["CaseCohortKFold", "validate"]
