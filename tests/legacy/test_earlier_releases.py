"""Old names and old pickles, and pickles that name nothing private."""

import io
import pickle
from dataclasses import dataclass

import numpy as np
import pytest
import scipy.sparse

import mfkit
import mfkit_hals
import mfkit_standard
from helpers import nmf
from mfkit.core import Model, QuadraticModel, TwoSidedModel
from samples import COUNTS, GAPPED, TABLE


def test_a_deprecated_name_works_and_warns_at_the_users_line():
    with pytest.warns(DeprecationWarning, match="Use mfkit_standard.HALS") as caught:
        assert mfkit_hals.HALS is mfkit_standard.HALS
    assert caught[0].filename == __file__
    assert not hasattr(mfkit_hals, "Backtracking")


class Quartic(Model):
    def value(self, x):
        return np.sum(x**4) / 4

    def gradient(self, x):
        return x**3

    def hessian_product(self, x, direction):
        return 3 * x**2 * direction

    def lipschitz(self, kind="spectral"):
        return 3.0


ONES, EYE = np.ones((2, 2)), np.eye(2)


@pytest.mark.filterwarnings("ignore:Model.pull is:DeprecationWarning")
@pytest.mark.filterwarnings("ignore:TwoSidedModel.pull is:DeprecationWarning")
@pytest.mark.parametrize(
    "model", [Quartic(), QuadraticModel(EYE, ONES), TwoSidedModel(EYE, EYE, ONES)]
)
def test_a_renamed_method_works_and_warns_at_the_users_line(model):
    with pytest.warns(DeprecationWarning, match="pulled is deprecated. Use with_prox") as caught:
        moved = model.pulled(2.0, anchor=3 * ONES)
    assert caught[0].filename == __file__
    np.testing.assert_allclose(moved.gradient(ONES), model.gradient(ONES) - 4)
    assert (model.pull, moved.pull, moved.proximal_weight) == (0, 2, 2)


@pytest.mark.filterwarnings("ignore:Model.pull:DeprecationWarning")
def test_what_a_subclass_defines_under_an_old_name_is_used_under_the_new_one():
    class Doubling(Quartic):
        def pulled(self, weight, anchor):
            return super().pulled(2 * weight, anchor)

    class Assigning(Quartic):
        def __init__(self):
            self.pull = 5.0

    @dataclass(frozen=True)
    class Declaring(Quartic):
        pull: float = 0.0

    assert Doubling().with_proximal_term(1.0, ONES).proximal_weight == 2
    for model in (Assigning(), Declaring(pull=5.0), QuadraticModel(EYE, ONES, pull=5.0)):
        assert model.with_proximal_term(1.0, ONES).proximal_weight == 6


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "name",
    [
        "mfkit_hals.hals\nHALS",
        "mfkit_naum.line_searches\nBacktracking",
        "mfkit_palm.slack\nSlack",
        "mfkit.core.sums\nSum",
        "mfkit.core.derived_models\nPenalized",
        "mfkit.core.result\nResult",
        "mfkit.data.chunks\nSummary",
        "mfkit.data.intake\nObserved",
        "mfkit.data.masked\nWeightedData",
        "mfkit.regularizers.manifold\nOnManifold",
    ],
)
def test_a_class_is_found_where_an_old_pickle_names_it(name):
    assert pickle.loads(f"c{name}\n.".encode()).__name__ == name.split()[1]


def test_a_renamed_class_is_found_by_its_old_name():
    assert pickle.loads(b"cmfkit.data.masked\nGappedData\n.").__name__ == "MostlyEvenData"


SPARSE = scipy.sparse.csr_array(COUNTS)
PROBLEMS = {
    "labelled": nmf(TABLE, fixed={"right": COUNTS[:1]}),
    "gapped": nmf(GAPPED, loss="huber"),
    "sparse gaps": nmf(scipy.sparse.csr_array(GAPPED)),
    "weighted": nmf(mfkit.Observed(SPARSE), weights=COUNTS + 1),
    "graph": mfkit.ReLUFactorization(SPARSE, 2, left=mfkit.Graph(SPARSE), right=mfkit.L2(1)),
    "sources": mfkit.HeterogeneousFactorization({"a": TABLE, "b": GAPPED}, 2, l2=0.1),
    "coupled": mfkit.CoupledFactorization(
        [mfkit.Term(GAPPED, SPARSE @ mfkit.Factor("C", (12, 12)))]
    ),
    "symmetric": mfkit.SymmetricFactorization(COUNTS, 2, weights=COUNTS + 1, coupling=2),
}


#: The private classes that pickles name, which can therefore neither move nor change their fields.
STORED_FORMS = {"Bracket", "Diagonal", "Expression", "Known", "Labels", "Product", "Sum", "Table"}
STORED_FORMS |= {"Unknown", "Free"}


class Reader(pickle.Unpickler):
    """Notes each of mfkit's names in a pickle."""

    named = frozenset()

    def find_class(self, module, name):
        self.named |= {name} if module.startswith("mfkit") else set()
        return super().find_class(module, name)


@pytest.mark.parametrize("name", PROBLEMS)
def test_a_problem_is_pickled_without_its_insides(name):
    content = pickle.dumps(problem := PROBLEMS[name])
    (reader := Reader(io.BytesIO(content))).load()
    exported = {*mfkit.__all__, *mfkit.losses.__all__}
    assert type(problem).__name__ in reader.named <= exported | STORED_FORMS
    results = (mfkit.solve(each, seed=0, max_iter=2) for each in (problem, pickle.loads(content)))
    np.testing.assert_equal(*(result.factors for result in results))
