"""The jobs for which mfkit needs a part, and leaves the choice of it to the plugins."""

import enum


class Role(enum.StrEnum):
    """A job for which mfkit needs a part, and leaves the choice of it to the plugins.

    A plugin fills a role by returning ``{role: factory}`` from the hook `mfkit_roles`. The plugin
    that was registered last wins. Each member says what its factory takes and returns.

    Examples
    --------
    >>> from mfkit.core import Role, for_role
    >>> for_role(Role.RANDOM_START)()
    ScaledRandom()
    """

    LINE_SEARCH = "line search"
    """``() -> LineSearch`` that guards updates whose steps have no safe length."""
    UPDATE_WITHOUT_PROX = "update without a prox"
    """``() -> Update`` for a block whose regularizer has no exact prox."""
    MANIFOLD_UPDATE = "manifold update"
    """``() -> Update`` that takes Riemannian steps on a block's manifold."""
    JOINT_STEP = "joint step"
    """``(problem, point) -> Point`` that is no worse, after a step on all blocks at once."""
    CODING = "coding"
    """``(problem) -> (OuterLoop, bool)``, to find some blocks accurately, given the rest.
    The flag says whether the run may end at the first step that leaves the objective unchanged.
    """
    SELECTION = "selection"
    """``() -> Update`` that chooses each column's few components under `NonNegative` and `L0`."""
    STREAMING = "streaming"
    """``(batch_size=, forget=, coding_steps=, past=) -> OuterLoop`` over batches of rows. Its
    state's `past` summarises the rows that it has seen. Pass that on to go on with more rows.
    """
    COUPLING = "coupling"
    """``(solver) -> OuterLoop`` that raises a symmetric problem's coupling around `solver`."""
    TRAINING = "training"
    """``(learning_rate=, weight_decay=, averaging=) -> OuterLoop`` that trains a network."""
    RANDOM_START = "random start"
    """``() -> Initializer`` that draws a start for any problem."""
    SINGULAR_START = "singular start"
    """``() -> Initializer`` that starts two factors from the data's singular vectors."""
    SOURCES_START = "sources start"
    """``() -> Initializer`` for the shared and unique factors of several sources."""
    PROX_OF_SUM = "prox of a sum"
    """``(terms) -> SumRule``, which says how the sum of some regularizers can be handled."""
    FLAT_MANIFOLD = "flat manifold"
    """``(x) -> pymanopt manifold`` of all matrices with the shape of x."""
