"""What users pass, checked once and held behind one interface."""

from mfkit.data.base import Data
from mfkit.data.checks import check_memory
from mfkit.data.convert import as_dense
from mfkit.data.intake import Observed, as_data, check_domain, check_range, warn_of_empty_lines
from mfkit.data.spectrum import leading_singular_triples
from mfkit.data.tiles import Tile

__all__ = [
    "Data",
    "Observed",
    "Tile",
    "as_data",
    "as_dense",
    "check_domain",
    "check_memory",
    "check_range",
    "leading_singular_triples",
    "warn_of_empty_lines",
]
