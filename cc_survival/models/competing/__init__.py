"""Cumulative incidence under competing events."""
