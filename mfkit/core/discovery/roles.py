"""The jobs for which mfkit needs a part, and leaves the choice of it to the plugins."""

import enum


class Role(enum.StrEnum):
    """A plugin fills a role by returning ``{role: factory}`` from the hook `mfkit_roles`.

    Each member says what its factory takes and returns.
    """

    #: ``() -> LineSearch`` that guards updates whose steps have no safe length.
    LINE_SEARCH = "line search"
    #: ``() -> Update`` for a block whose regularizer has no exact prox.
    UPDATE_WITHOUT_PROX = "update without a prox"
    #: ``() -> Update`` that takes Riemannian steps on a block's manifold.
    MANIFOLD_UPDATE = "manifold update"
    #: ``(problem) -> (OuterLoop, whether one flat step is the end)``, to code rows accurately.
    CODING = "coding"
    #: ``() -> Update`` that chooses each column's few components under `NonNegative` and `L0`.
    SELECTION = "selection"
    #: ``(batch_size=, forget=, coding_steps=, past=) -> OuterLoop`` over batches of rows. Its
    #: state's `past` is what it has learned, for a loop on later rows.
    STREAMING = "streaming"
    #: ``(solver) -> OuterLoop`` that raises a symmetric problem's coupling around `solver`.
    COUPLING = "coupling"
    #: ``(learning_rate=, weight_decay=, averaging=) -> OuterLoop`` that trains a network.
    TRAINING = "training"
    #: ``() -> Initializer`` that draws a start for any problem.
    RANDOM_START = "random start"
    #: ``() -> Initializer`` that starts two factors from the data's singular vectors.
    SINGULAR_START = "singular start"
    #: ``() -> Initializer`` for the shared and unique factors of several sources.
    SOURCES_START = "sources start"
    #: ``(terms) -> SumRule``, which says how the sum of some regularizers can be handled.
    PROX_OF_SUM = "prox of a sum"
    #: ``(x) -> pymanopt manifold`` of all matrices with the shape of x.
    FLAT_MANIFOLD = "flat manifold"
