"""The estimators' `score`: the loss on hidden entries, which a rank that is too high raises."""

from collections.abc import Callable

import numpy as np

from mfkit.analysis.holdout import hold_out, known_entries
from mfkit.core import Array, Loss
from mfkit.data import Data

HIDDEN_SHARE = 0.2


def held_out_score(data: Data, loss: Loss, guess: Callable[[Data, Array, Array], Array]) -> float:
    """Return minus the mean loss on entries that are hidden, always the same ones for one `data`.

    ``guess(seen, rows, columns)`` fits the rows' embeddings to the entries that are not hidden,
    and returns its predictions at the hidden positions.
    """
    seen, held = hold_out(data.gathered(), HIDDEN_SHARE, np.random.default_rng(0), sides=[0])
    hidden = known_entries(held)
    if not len(hidden.rows):
        raise ValueError("X has too few known entries for score to hide any. Pass more rows.")
    guesses = guess(seen, hidden.rows, hidden.columns)
    return -float(np.mean(loss.value(hidden.values.astype(float), guesses.astype(float))))
