"""Fits: each evaluates a loss between data and a product of two blocks, and builds block models."""

from mfkit.core import Loss
from mfkit.data import Data
from mfkit.fits.base import Fit
from mfkit.fits.entrywise import EntrywiseFit
from mfkit.fits.jobs import has_count_kernels
from mfkit.fits.least_squares import LeastSquares
from mfkit.fits.mostly_even import MostlyEvenFit, is_mostly_even
from mfkit.fits.operator import OperatorFit
from mfkit.fits.slack import SlackFit
from mfkit.losses import NegativeBinomial

__all__ = ["Fit", "LeastSquares", "OperatorFit", "SlackFit", "fit_for"]


def fit_for(data: Data, loss: Loss) -> Fit:
    """Return the fastest `Fit` for a loss on some data.

    Parameters
    ----------
    data : Data
        The data, with its weights, as `mfkit.data.as_data` returns it.
    loss : Loss
        The loss of one entry. It is not checked here that the data lies in its domain.

    Returns
    -------
    Fit
        `LeastSquares` for the squared loss on complete data. Otherwise a fit that visits the known
        entries, or as few of them as it can.

    Examples
    --------
    >>> from mfkit.data import as_data
    >>> from mfkit.fits import fit_for
    >>> from mfkit.losses import Squared
    >>> type(fit_for(as_data([[1, 2], [3, 4]], rank=1), Squared())).__name__
    'LeastSquares'
    """
    if data.complete and loss.is_squared:
        return LeastSquares(data)
    if loss.is_squared and is_mostly_even(data):
        return MostlyEvenFit(data)
    if isinstance(loss, NegativeBinomial) and has_count_kernels(loss):
        from mfkit.fits import sparse_counts  # brings numba, which is slow to import

        if sparse_counts.suits(data, loss):
            return sparse_counts.SparseCountsFit(data, loss)
    return EntrywiseFit(data, loss)
