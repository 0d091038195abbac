"""The experiments of Zhu, Li, Liu and Li (their section 4), for docs/papers/symmetric-nmf.md."""

import functools
import time
import warnings

import numpy as np
from matplotlib.figure import Figure
from sklearn import datasets as toys
from sklearn.cluster import SpectralClustering
from sklearn.preprocessing import normalize, scale

from examples import datasets
from examples.baselines import mfkit_baselines
from examples.papers.curves import traced
from examples.papers.page import regenerate
from examples.report import accuracy
from mfkit import SymmetricFactorization, SymmetricNMF

#: The sets of Table 1. Digits 0 to 2 of `mnist_5k` stand in for the paper's three test digits.
SETS = ["ORL", "COIL-20", "MNIST", "TDT2, 2 topics", "MNIST, 3 digits"]
PUBLISHED = {
    "sym-anls": (0.8075, 0.7979, 0.6477, 0.9800, 0.8589),
    "sym-hals": (0.7550, 0.5854, 0.6657, 0.9806, 0.8608),
    "sym-gcd": (0.7900, 0.7076, 0.6293, 0.9803, 0.9882),
    "sym-admm": (0.7650, 0.6903, 0.5803, 0.9800, 0.8713),
    "sym-newton": (0.7625, 0.7472, 0.5990, 0.9793, 0.8589),
    "sym-pgd": (0.7700, 0.7243, 0.6475, 0.9800, 0.8710),
}
SOLVERS = [*PUBLISHED, "auto"]


def _three_digits():
    samples, classes = datasets.labelled("mnist_5k")
    return samples[classes < 3], classes[classes < 3]


def _standardized(samples, classes):
    return scale(samples), classes


def _documents(count):
    words, topics = datasets.labelled("TDT2")
    return normalize(words[:count]), topics[:count]


LOADERS = {
    "ORL": lambda: datasets.labelled("ORL_112x92"),
    "COIL-20": lambda: datasets.labelled("COIL20"),
    "MNIST": lambda: datasets.labelled("mnist_5k"),
    "TDT2, 2 topics": lambda: _documents(3147),
    "MNIST, 3 digits": _three_digits,
    "digits": lambda: toys.load_digits(return_X_y=True),
    "blobs": lambda: toys.make_blobs(1000, 10, centers=8, cluster_std=4, random_state=7),
    "circles": lambda: toys.make_circles(1000, noise=0.08, factor=0.4, random_state=7),
    "ORL, cropped": lambda: datasets.labelled("ORL_64x64"),
    "PIE": lambda: datasets.labelled("PIE_pose27"),
    "YaleB": lambda: datasets.labelled("YaleB_32x32"),
    "iris": lambda: toys.load_iris(return_X_y=True),
    "wine": lambda: _standardized(*toys.load_wine(return_X_y=True)),
    "breast cancer": lambda: _standardized(*toys.load_breast_cancer(return_X_y=True)),
}


def load(page, name):
    """Return the samples and classes of a set, or three small blobs in a quick run."""
    return toys.make_blobs(45, 5, random_state=0) if page.quick else LOADERS[name]()


def graph_problem(samples, rank):
    """Return the problem on the paper's graph, which links ⌊log₂ n⌋ + 1 neighbours."""
    count = samples.shape[0].bit_length()
    model = SymmetricNMF(
        rank, n_neighbors=count, graph="self-tuning", init="random", max_iter=0, tol=0
    ).fit(samples)
    return SymmetricFactorization(model.affinity_matrix_, rank, regularizer="nonnegative")


def planted_problem(seed, **options):
    """Return the problem of section 4.1, and the paper's uniform start."""
    random = np.random.default_rng(seed)
    truth = np.abs(random.standard_normal((50, 5)))
    options = {"regularizer": "nonnegative"} | options
    return SymmetricFactorization(truth @ truth.T, 5, **options), random.random((50, 5))


def fitting_error(state):
    """Return the paper's E, which is ‖X − UUᵀ‖²/‖X‖²."""
    return state.relative_error**2


def draw(axes, curves, title, measure, **settings):
    """Draw each solver's curve against iterations on one axes, and against time on the other."""
    for solver, curve in curves.items():
        style = {"label": solver} | ({"color": "black"} if solver == "auto" else {})
        axes[0].plot(np.arange(len(curve.values)) + 1, curve.values, **style)
        axes[1].plot(curve.seconds, curve.values, **style)
    for each, label in zip(axes, ["iterations", "processor seconds"], strict=True):
        each.set(title=f"{title}, by {label}", xlabel=label, ylabel=measure, xscale="log")
        each.set(**settings)


def figures_1_and_2(page):
    figure, iterations = Figure((11, 3.6), layout="constrained"), page.size(1000, 20)
    first, gaps, errors = figure.subplots(1, 3)
    for name, regularizer in [("projected gradient", "nonnegative"), ("no constraint", None)]:
        problem, start = planted_problem(0, regularizer=regularizer)
        curve = traced(problem, "sym-pgd", fitting_error, init=start, tol=0, max_iter=iterations)
        first.semilogy(curve.values, label=name)

    def gap(state):
        return np.sum((state.factors.left - state.factors.right.T) ** 2)

    for coupling in (0.01, 0.1, 1, 10, 100):
        problem, start = planted_problem(0, coupling=coupling)
        curve = traced(problem, "sym-hals", gap, init=start, tol=0, max_iter=iterations)
        gaps.semilogy(curve.values)
        errors.semilogy(curve.result.history.relative_error**2, label=f"λ = {coupling}")
    first.set(title="Figure 1: gradient descent", xlabel="iterations", ylabel="E")
    gaps.set(title="Figure 2: the gap of sym-hals", xlabel="iterations", ylabel="‖U − V‖²")
    errors.set(title="The error of the same runs", xlabel="iterations", ylabel="‖X − UVᵀ‖²/‖X‖²")
    first.legend()
    errors.legend()
    page.picture(figure, "coupling")


def figure_3(page):
    mfkit_baselines.register()
    faces = load(page, "any")[0] if page.quick else datasets.cbcl().T
    graph, seeds = graph_problem(faces, page.size(49, 3)), range(page.size(3, 1))
    planted, real = {}, {}

    def on_planted(solver, seed):
        problem, start = planted_problem(seed)
        options = {"init": start, "tol": 0, "max_iter": page.size(5000, 30)}
        return traced(problem, solver, fitting_error, stop=lambda e: e[-1] <= 1e-8, **options)

    def row(solver):
        runs = [on_planted(solver, seed) for seed in seeds]
        options = {"init": "random", "seed": 0, "tol": 1e-5, "max_iter": page.size(10**6, 30)}
        planted[solver], real[solver] = runs[0], traced(graph, solver, fitting_error, 5, **options)
        counts = [len(run.values) if run.values[-1] <= 1e-8 else np.inf for run in runs]
        reached = f"{np.isfinite(counts).sum()} of {len(runs)}"
        errors, seconds, _ = real[solver]
        return (
            f"`{solver}`",
            reached,
            f"{np.median(counts):.0f}",
            f"{errors.min():.4f}",
            f"{seconds[-1]:.1f}",
        )

    header = ["solver", "planted: reach E = 1e-8", "median iterations", "CBCL: E", "seconds"]
    page.table("figure-3", header, map(row, SOLVERS))
    figure = Figure((11, 7), layout="constrained")
    top, bottom = figure.subplots(2, 2)
    lowest = min(curve.values.min() for curve in real.values())
    draw(top, planted, "Planted factor", "E", yscale="log")
    draw(bottom, real, "CBCL", "E", ylim=(lowest - 0.003, lowest + 0.06))
    top[0].legend()
    page.picture(figure, "symmetric_convergence")


def table_1(page):
    """Table 1, and Figures 4 and 5, which follow the first seed's runs on ORL and COIL-20."""
    mfkit_baselines.register()
    sets = {name: load(page, name) for name in page.size(SETS, SETS[:2])}
    problems = {name: graph_problem(x, len(set(y))) for name, (x, y) in sets.items()}
    curves, seeds = {name: {} for name in SETS[:2]}, range(page.size(3, 1))

    def score(name, solver, init, seed):
        def measure(state):
            return accuracy(sets[name][1], state.factors.left.argmax(axis=1))

        drawn = name in curves and init == "random" and seed == 0
        options = {"init": init, "seed": seed, "tol": 1e-5, "max_iter": page.size(5000, 30)}
        curve = traced(problems[name], solver, measure if drawn else fitting_error, 10, **options)
        if drawn:
            curves[name][solver] = curve
        return measure(curve.result)

    def cells(solver, init="random"):
        for name, published in zip(sets, PUBLISHED.get(solver, [None] * 5), strict=False):
            mean = np.mean([score(name, solver, init, seed) for seed in seeds])
            yield f"{mean:.4f}" + (f" ({published:.4f})" if published else "")

    def rows():
        for solver in SOLVERS:
            yield f"`{solver}`", *cells(solver)
        yield "`auto`, spectral start", *cells("auto", "spectral")
        defaults = (clustered(SymmetricNMF, *each, seeds)[0] for each in sets.values())
        yield "`SymmetricNMF`, with its own graph", *(f"{mean:.4f}" for mean in defaults)

    page.table("table-1", ["solver", *sets], rows())
    figure = Figure((11, 7), layout="constrained")
    for axes, name in zip(figure.subplots(2, 2), curves, strict=True):
        draw(axes, curves[name], name, "clustering accuracy")
    figure.axes[0].legend()
    page.picture(figure, "symmetric_accuracy")


def clustered(estimator, samples, classes, seeds):
    """Return the mean accuracy of an estimator, and its median processor seconds."""
    scores, seconds = [], []
    for seed in seeds:
        began = time.process_time()
        with warnings.catch_warnings(action="ignore"):  # some graphs fall into many parts
            labels = estimator(len(set(classes)), random_state=seed).fit_predict(samples)
        seconds.append(time.process_time() - began)
        scores.append(accuracy(classes, labels))
    return np.mean(scores), np.median(seconds)


def estimators(page):
    rivals = {
        "`SymmetricNMF`": SymmetricNMF,
        'with `graph="self-tuning"`': functools.partial(SymmetricNMF, graph="self-tuning"),
        "`SpectralClustering`": functools.partial(SpectralClustering, affinity="nearest_neighbors"),
    }

    def row(name):
        data, seeds = load(page, name), range(page.size(3, 1))
        runs = (clustered(estimator, *data, seeds) for estimator in rivals.values())
        return name, *(f"{score:.3f} in {seconds:.2f} s" for score, seconds in runs)

    page.table("estimators", ["data", *rivals], map(row, page.size(LOADERS, ["blobs"])))


def start_alone(page):
    """What the factorization adds to the default graph and its spectral start."""
    rivals = {"`max_iter=0`": functools.partial(SymmetricNMF, max_iter=0), "default": SymmetricNMF}

    def row(name):
        data, seeds = load(page, name), range(page.size(3, 1))
        return name, *(f"{clustered(each, *data, seeds)[0]:.3f}" for each in rivals.values())

    page.table("start", ["data", *rivals], map(row, page.size(list(LOADERS)[:3], ["blobs"])))


EXPERIMENTS = figures_1_and_2, figure_3, table_1, estimators, start_alone

if __name__ == "__main__":
    regenerate("symmetric-nmf", *EXPERIMENTS)
