"""The accelerated hazards model."""
