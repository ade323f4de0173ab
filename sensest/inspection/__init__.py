"""Questions put to a fitted model or measure."""

from ._fixing import FixingCurve, fixing_curve

__all__ = ["FixingCurve", "fixing_curve"]
