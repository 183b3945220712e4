"""The Cox model for interval-censored times."""
