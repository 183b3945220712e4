"""The mathematics, on arrays alone. Internal."""

__all__: list[str] = []
