"""The estimators for ratings and for clicks, and what serves their recommendations."""
