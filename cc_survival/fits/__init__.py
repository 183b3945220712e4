"""What a fit is: its analysis, its model, and its estimates with their errors."""

__all__: list[str] = []
