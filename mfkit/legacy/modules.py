"""Where the modules have moved that the programs and pickles of earlier releases name.

`mfkit` installs the finder when it is imported, and nothing else imports this module.
"""

import importlib
import sys
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

MOVED_MODULES = {
    "mfkit.core.arrays": "mfkit.support.arrays",
    "mfkit.core.derivatives": "mfkit.support.derivatives",
    "mfkit.core.derived_models": "mfkit.legacy.derived_models",
    "mfkit.core.driver": "mfkit.core.run.driver",
    "mfkit.core.errors": "mfkit.support.errors",
    "mfkit.core.listed": "mfkit.core.models.listed",
    "mfkit.core.model": "mfkit.core.models.model",
    "mfkit.core.options": "mfkit.support.options",
    "mfkit.core.progress": "mfkit.core.run.progress",
    "mfkit.core.registry": "mfkit.core.discovery.registry",
    "mfkit.core.result": "mfkit.core.run.result",
    "mfkit.core.solve": "mfkit.core.run.solve",
    "mfkit.core.sums": "mfkit.core.regularizer",
    "mfkit.core.threads": "mfkit.support.threads",
    "mfkit.core.two_sided": "mfkit.core.models.two_sided",
    "mfkit.data.chunks": "mfkit.data.dask.chunks",
    "mfkit.data.dense": "mfkit.data.stores.dense",
    "mfkit.data.holdout": "mfkit.analysis.holdout",
    "mfkit.data.masked": "mfkit.data.stores.masked",
    "mfkit.data.observed": "mfkit.data.stores.observed",
    "mfkit.data.partitioned": "mfkit.data.dask.partitioned",
    "mfkit.data.sparse": "mfkit.data.stores.sparse",
    "mfkit.estimators.completion": "mfkit.estimators.recommenders.completion",
    "mfkit.estimators.implicit": "mfkit.estimators.recommenders.implicit",
    "mfkit.estimators.offsets": "mfkit.estimators.recommenders.offsets",
    "mfkit.estimators.recommending": "mfkit.estimators.recommenders.recommending",
    "mfkit.problems._network": "mfkit.problems.network._layers",
    "mfkit.problems.autoencoder": "mfkit.problems.network.autoencoder",
    "mfkit.problems.batch": "mfkit.problems.sources.batch",
    "mfkit.problems.batching": "mfkit.problems.sources.batching",
    "mfkit.problems.group": "mfkit.problems.sources.group",
    "mfkit.problems.heterogeneous": "mfkit.problems.sources.heterogeneous",
    "mfkit.problems.heterogeneous_factors": "mfkit.problems.sources.factors",
    "mfkit.problems.sites": "mfkit.problems.sources.sites",
    "mfkit.problems.source": "mfkit.problems.sources.source",
    "mfkit.regularizers.manifold": "mfkit.regularizers.on_manifold",
    "mfkit.selection": "mfkit.analysis.selection",
    "mfkit_palm.prox_gradient": "mfkit_standard.updates.prox_gradient",
    "mfkit_palm.slack": "mfkit_standard.loops.slack",
    "mfkit_standard.accelerated": "mfkit_standard.updates.accelerated",
    "mfkit_standard.admm": "mfkit_standard.updates.admm",
    "mfkit_standard.backtracking": "mfkit_standard.loops.backtracking",
    "mfkit_standard.balance": "mfkit_standard.loops.balance",
    "mfkit_standard.conjugate": "mfkit_standard.updates.listed",
    "mfkit_standard.continuation": "mfkit_standard.loops.continuation",
    "mfkit_standard.extrapolation": "mfkit_standard.loops.extrapolation",
    "mfkit_standard.greedy": "mfkit_standard.updates.greedy",
    "mfkit_standard.manifold_steps": "mfkit_standard.updates.manifold_steps",
    "mfkit_standard.multiplicative": "mfkit_standard.updates.multiplicative",
    "mfkit_standard.newton": "mfkit_standard.updates.newton",
    "mfkit_standard.pairwise": "mfkit_standard.updates.pairwise",
    "mfkit_standard.prox_gradient": "mfkit_standard.updates.prox_gradient",
    "mfkit_standard.riemannian": "mfkit_standard.updates.riemannian",
    "mfkit_standard.shortcut": "mfkit_standard.updates.shared_gram",
    "mfkit_standard.slack": "mfkit_standard.loops.slack",
    "mfkit_standard.stepwise": "mfkit_standard.updates.stepwise",
}


class _MovedModules(MetaPathFinder, Loader):
    def find_spec(self, fullname: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        return ModuleSpec(fullname, self) if fullname in MOVED_MODULES else None

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = importlib.import_module(MOVED_MODULES[module.__name__])


def install() -> None:
    """Let the old names of modules be imported, ahead of any file that an old install left."""
    sys.meta_path.insert(0, _MovedModules())
