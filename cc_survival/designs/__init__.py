"""Sampling designs, and the weights they make. Internal."""

__all__: list[str] = []
