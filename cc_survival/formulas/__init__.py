"""Formulas: their terms, the values that they name, and their model matrices."""

__all__: list[str] = []
