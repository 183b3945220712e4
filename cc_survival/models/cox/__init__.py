"""The Cox model, fitted with weights."""
