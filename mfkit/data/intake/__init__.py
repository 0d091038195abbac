"""What users pass, checked once: arrays, data frames, AnnData, weights and known components."""

from mfkit.data.intake.observed import Observed

__all__ = ["Observed"]
