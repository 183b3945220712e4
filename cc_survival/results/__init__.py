"""How a fit is presented: tables, predictions, diagnostics and plots. Internal."""

__all__: list[str] = []
