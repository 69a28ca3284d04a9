"""The warning about gaps, under the name by which programs filter it."""

from arrival_mhe.base.sampling import MAX_GAP, GapWarning

__all__ = ["MAX_GAP", "GapWarning"]
