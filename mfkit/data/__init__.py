"""What users pass, checked once and held behind one interface."""

from mfkit.data.base import Data
from mfkit.data.checks import as_data, as_dense, check_memory

__all__ = ["Data", "as_data", "as_dense", "check_memory"]
