"""What the scripts that produce the docs' figures share."""

import bisect
import importlib.util
import multiprocessing
import resource
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path


def table(header, rows):
    """Print a Markdown table, each row as soon as it is known."""
    print("\n| " + " | ".join(header) + " |\n" + "|---" * len(header) + "|", flush=True)
    for row in rows:
        print("| " + " | ".join(map(str, row)) + " |", flush=True)


def available(peer):
    """Say whether a peer is installed, and print that it is skipped if not."""
    if not (found := importlib.util.find_spec(peer)):
        print(f"skipped: {peer} is not installed")
    return bool(found)


def timed(function, *arguments, **options):
    """Return what the call returns, and its seconds."""
    began = time.perf_counter()
    return function(*arguments, **options), time.perf_counter() - began


def timed_at_rest(function, *arguments, **options):
    """`timed`, once the threads of BLAS and OpenMP have stopped spinning after earlier calls."""
    time.sleep(0.2)
    return timed(function, *arguments, **options)


def fewest(suffices, most):
    """Return the least count from 1 to `most` that `suffices`, or `most` + 1 if none does."""
    return bisect.bisect_left(range(most + 1), True, 1, key=suffices)


def peak_megabytes():
    """Return the most memory that this process has held."""
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return round(peak * (1 if sys.platform == "darwin" else 1024) / 1e6)


def accuracy(classes, labels):
    """Return the share of samples in the right cluster, under the best matching of clusters."""
    from scipy.optimize import linear_sum_assignment
    from sklearn.metrics.cluster import contingency_matrix

    counts = contingency_matrix(classes, labels)
    return counts[linear_sum_assignment(counts, maximize=True)].sum() / len(labels)


def keep(figure, name):
    """Save a picture in docs/images if a page shows it, and otherwise in the folder `figures`."""
    shown = any(
        f"images/{name}.png" in page.read_text("utf-8") for page in Path("docs").rglob("*.md")
    )
    (folder := Path("docs/images" if shown else "figures")).mkdir(exist_ok=True)
    figure.savefig(folder / f"{name}.png", dpi=120, pil_kwargs={"optimize": True})
    print(f"saved {folder / name}.png")


def run(*parts):
    """Run the functions that the command line names, or all of them."""
    for part in parts:
        if part.__name__ in sys.argv[1:] or not sys.argv[1:]:
            print(f"\n## {part.__name__}", flush=True)
            part()


def in_own_process(function, *arguments):
    """Return what the call returns in a fresh interpreter."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()
