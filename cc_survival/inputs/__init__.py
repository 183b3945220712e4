"""From frames and formulas to validated arrays. Internal."""

__all__: list[str] = []
