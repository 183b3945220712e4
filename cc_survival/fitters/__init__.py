"""The fitters, which wire a design, a model and a variance strategy together. Internal."""

__all__: list[str] = []
