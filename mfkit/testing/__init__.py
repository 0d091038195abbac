"""Checks for plugin authors: one call for a regularizer, a loss, an update or a problem.

Each raises AssertionError with what is wrong. They are seeded, and need no test framework.
"""

from mfkit.testing.losses import check_loss
from mfkit.testing.problems import check_problem
from mfkit.testing.regularizers import check_regularizer
from mfkit.testing.solvers import check_solver
from mfkit.testing.updates import check_update

__all__ = ["check_loss", "check_problem", "check_regularizer", "check_solver", "check_update"]
