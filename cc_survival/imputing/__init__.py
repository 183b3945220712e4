"""Multiple imputation."""

from cc_survival.imputing.wrapper import MultiplyImputed

__all__ = ["MultiplyImputed"]
