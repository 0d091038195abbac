"""Data that stays on Dask."""
