"""A risk model as a JSON file with nobody's data: its fields, its writing, and its risks."""

from cc_survival.exporting.loading import load_model

__all__ = ["load_model"]
