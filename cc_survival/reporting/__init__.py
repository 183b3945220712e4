"""The tables and figures of a paper, and a report of a fit."""

from cc_survival.reporting.baseline import table_one
from cc_survival.reporting.effects import by_quantile, plot_subgroups, subgroups
from cc_survival.reporting.page import report

__all__ = ["by_quantile", "plot_subgroups", "report", "subgroups", "table_one"]
