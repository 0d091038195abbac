"""Variational Bayes for written models: the evidence bound as a problem's objective."""
