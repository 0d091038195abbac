"""The features that an estimator was fitted to, kept and checked as scikit-learn does it."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
from sklearn.utils.validation import validate_data

from mfkit.data.labels import are_positions, are_reordered, as_ids


def record_features(model: Any, count: int, labels: Sequence[Any] | None) -> None:
    """Set `n_features_in_`, and `feature_names_in_` if all labels are text. Keep other labels."""
    validate_data(model, np.empty((0, count)), skip_check_array=True)
    model._feature_labels = labels
    if _are_names(labels):
        model.feature_names_in_ = np.array(labels, object)


def feature_labels(model: Any) -> Sequence[Any] | None:
    """Return the labels of the columns that were fitted, whatever their type."""
    names = getattr(model, "feature_names_in_", None)
    labels = getattr(model, "_feature_labels", None)
    return labels if labels is not None or names is None else list(names)


def check_features(model: Any, count: int, labels: Sequence[Any] | None) -> None:
    """Refuse new rows with other columns, in scikit-learn's words, which users' filters match."""
    fitted, name = feature_labels(model), type(model).__name__
    expected = getattr(model, "n_features_in_", None) or model.components_.shape[1]
    if count == expected and labels is fitted:
        return
    if _are_names(fitted) and are_positions(labels):
        message = f"X does not have valid feature names, but {name} was fitted with feature names"
        warnings.warn(message, stacklevel=4)
    elif _are_names(labels) and are_positions(fitted):
        message = f"X has feature names, but {name} was fitted without feature names"
        warnings.warn(message, stacklevel=4)
    elif are_reordered(labels, fitted) and count == expected:
        raise _mismatch("Feature names must be in the same order as they were in fit.\n")
    elif not (are_positions(labels) or are_positions(fitted)):
        unseen = _listed("unseen at fit time", labels or (), fitted or ())
        missing = _listed("seen at fit time, yet now missing", fitted or (), labels or ())
        if unseen or missing:
            raise _mismatch(unseen + missing)
    if count != expected:
        raise ValueError(
            f"X has {count} features, but {name} is expecting {expected} features as input."
        )


def _are_names(labels: Sequence[Any] | None) -> bool:
    return labels is not None and all(isinstance(label, str) for label in labels)


def _listed(title: str, labels: Sequence[Any], others: Sequence[Any]) -> str:
    extra = sorted(set(as_ids(labels)) - set(as_ids(others)), key=str)
    lines = [f"- {label}\n" for label in extra[:5]] + ["- ...\n"] * (len(extra) > 5)
    return f"Feature names {title}:\n{''.join(lines)}" if extra else ""


def _mismatch(details: str) -> ValueError:
    return ValueError(
        f"The feature names should match those that were passed during fit.\n{details}"
    )
