"""What a fit answers: tables, predictions, bands, diagnostics and plots. Internal."""

__all__: list[str] = []
