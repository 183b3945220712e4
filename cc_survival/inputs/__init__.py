"""From frames to validated arrays. Internal."""

__all__: list[str] = []
