"""The fixtures that this folder shares with others."""

from tests.inputs.shorthands import xy  # noqa: F401
