"""Scans of many markers."""

from cc_survival.scanning.scan import MarkerScan

__all__ = ["MarkerScan"]
