"""The designs that users declare, and reading a study under one. Internal."""

__all__: list[str] = []
