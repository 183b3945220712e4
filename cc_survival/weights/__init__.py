"""Weights, and how they vary. Internal."""

__all__: list[str] = []
