"""The fixtures that this folder shares with others."""

from tests.inputs.shorthands import (
    flagged,  # noqa: F401
    staged_wilms,  # noqa: F401
    texts,  # noqa: F401
)
