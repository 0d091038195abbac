"""What the estimators of several sources share."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from sklearn.utils.validation import check_is_fitted, validate_data

from mfkit.core import check_count
from mfkit.data import Data, as_data
from mfkit.data.entries import is_frame
from mfkit.data.sources import as_sources
from mfkit.estimators.base import Estimator


class SourcesEstimator(Estimator):
    """An estimator that is fitted to a list of matrices with the same columns."""

    def _checked_sources(self, sources: Sequence[Any], rank: int) -> list[Data | None]:
        checked, self._shapes = as_sources(sources, rank)
        first = next(raw for raw, data in zip(sources, checked, strict=True) if data)
        example = first if is_frame(first) else np.empty((1, self._shapes[0][1]))
        validate_data(self, example, skip_check_array=True)
        return checked

    def _new_rows(self, X: Any) -> Data:
        return as_data(self._validated(X, reset=False), 0, name="X")

    def _source(self, source: Any) -> int:
        check_is_fitted(self)
        if check_count("source", source, 0) >= len(self._shapes):
            raise ValueError(f"source must be below {len(self._shapes)}, not {source}.")
        return int(source)
