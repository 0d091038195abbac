"""The data term of a two-factor problem: a loss on the product of the factors."""

from mfkit.core import Loss
from mfkit.data import Data
from mfkit.fits.base import Fit
from mfkit.fits.entrywise import EntrywiseFit
from mfkit.fits.least_squares import LeastSquares
from mfkit.fits.mostly_even import MostlyEvenFit, is_mostly_even
from mfkit.fits.operator import OperatorFit
from mfkit.fits.slack import SlackFit
from mfkit.losses import NegativeBinomial, Squared

__all__ = ["Fit", "LeastSquares", "OperatorFit", "SlackFit", "fit_for"]


def fit_for(data: Data, loss: Loss) -> Fit:
    """Return the fastest way to evaluate `loss` on `data`."""
    if data.complete and type(loss) is Squared:
        return LeastSquares(data)
    if type(loss) is Squared and is_mostly_even(data):
        return MostlyEvenFit(data)
    if type(loss) is NegativeBinomial:
        from mfkit.fits import sparse_counts  # brings numba, which is slow to import

        if sparse_counts.suits(data, loss):
            return sparse_counts.SparseCountsFit(data, loss)
    return EntrywiseFit(data, loss)
