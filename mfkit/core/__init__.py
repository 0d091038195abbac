"""The interfaces that plugins implement, and the helpers they share. See docs/architecture.md."""

from mfkit.core.alternating import Alternating, Updates
from mfkit.core.block import Block
from mfkit.core.closed_form import ClosedForm
from mfkit.core.discovery.hookspecs import Factories, hookimpl
from mfkit.core.discovery.matching import Trait, View
from mfkit.core.discovery.registry import for_role, resolve
from mfkit.core.discovery.roles import Role
from mfkit.core.initializer import Initializer
from mfkit.core.line_search import LineSearch, Sweep
from mfkit.core.loss import Loss
from mfkit.core.models.listed import Listed
from mfkit.core.models.model import MatrixNorm, Model, QuadraticModel
from mfkit.core.models.two_sided import TwoSidedModel
from mfkit.core.outer_loop import Budget, OuterLoop, Wrapper
from mfkit.core.point import Point
from mfkit.core.problem import Evaluation, Problem
from mfkit.core.randomness import random_generator
from mfkit.core.regularizer import Free, Regularizer
from mfkit.core.run.refit import refit
from mfkit.core.run.solve import default_solver
from mfkit.core.update import FirstOf, Update
from mfkit.support.arrays import Array, epsilon, inner, norm
from mfkit.support.deprecation import deprecated_names
from mfkit.support.errors import (
    ConflictError,
    FitWarning,
    InfeasibleError,
    PartError,
    UnsupportedError,
)
from mfkit.support.options import check_choice, check_count, check_number, checks_keywords
from mfkit.support.threads import map_shards, split

__all__ = [
    "Alternating",
    "Array",
    "Block",
    "Budget",
    "ClosedForm",
    "ConflictError",
    "Evaluation",
    "Factories",
    "FirstOf",
    "FitWarning",
    "Free",
    "InfeasibleError",
    "Initializer",
    "LineSearch",
    "Listed",
    "Loss",
    "MatrixNorm",
    "Model",
    "OuterLoop",
    "PartError",
    "Point",
    "Problem",
    "QuadraticModel",
    "Regularizer",
    "Role",
    "Sweep",
    "Trait",
    "TwoSidedModel",
    "UnsupportedError",
    "Update",
    "Updates",
    "View",
    "Wrapper",
    "check_choice",
    "check_count",
    "check_number",
    "checks_keywords",
    "default_solver",
    "deprecated_names",
    "epsilon",
    "for_role",
    "hookimpl",
    "inner",
    "map_shards",
    "norm",
    "random_generator",
    "refit",
    "resolve",
    "split",
]
