"""How a paper's script regenerates its page in docs/papers.

A script lists its experiments, each a function of a `Page`, and hands them to `regenerate`. A
table replaces the lines between ``<!-- table: NAME -->`` and ``<!-- end -->`` on the page. A table
for which the page has no place is only printed, and such a picture goes to the folder `figures`.
"""

import argparse
import functools
import os
import re
import time
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeVar

import joblib
from matplotlib.figure import Figure
from tqdm import tqdm

from examples.report import keep

PAGES = Path(__file__).parents[2] / "docs" / "papers"
Size = TypeVar("Size")
Outcome = TypeVar("Outcome")


@dataclass(eq=False)
class Page:
    """One paper's page. A quick run tries every experiment at a small size and writes nothing."""

    name: str
    quick: bool = False
    tables: dict[str, list[dict[str, str]]] = field(default_factory=dict)

    def size(self, full: Size, quick: Size) -> Size:
        """Return the paper's setting, or its small stand-in in a quick run."""
        return quick if self.quick else full

    def table(self, name: str, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
        """Print a table, each row as soon as it is known, and then put it on the page."""
        path = PAGES / f"{self.name}.md"
        place = re.compile(rf"(<!-- table: {re.escape(name)} -->\n).*?(<!-- end -->)", re.DOTALL)
        lines = [_line(header), "|---" * len(header) + "|"]
        print("", *lines, sep="\n", flush=True)
        self.tables[name] = []
        for row in tqdm(rows, desc=name, unit="row", leave=False):
            self.tables[name].append(dict(zip(header, map(str, row), strict=True)))
            lines.append(_line(row))
            tqdm.write(lines[-1])
        if not self.quick:
            body = "\n" + "\n".join(lines) + "\n\n"
            path.write_text(place.sub(lambda found: found[1] + body + found[2], path.read_text()))

    def picture(self, figure: Figure, name: str) -> None:
        """Save a picture, unless this is a quick run."""
        if not self.quick:
            keep(figure, name)


def _line(cells: Sequence[Any]) -> str:
    return "| " + " | ".join(map(str, cells)) + " |"


def budget(seconds: float) -> Callable[[Any], bool]:
    """Return a callback that stops a run after so much processor time, counted from now.

    Unlike the time on the clock, processor time does not count the waits of a busy machine.
    """
    deadline = time.process_time() + seconds
    return lambda snapshot: time.process_time() >= deadline


def resumable(run: Callable[..., Outcome]) -> Callable[..., Outcome]:
    """Keep the outcomes of `run(page, ...)` in the folder that MFKIT_RUNS names, if it is set.

    A script that was interrupted then goes on where it stopped. Quick runs are never kept.
    """

    @functools.wraps(run)
    def resumed(page: Page, *arguments: Any, **options: Any) -> Outcome:
        folder = None if page.quick else os.environ.get("MFKIT_RUNS")
        kept = joblib.Memory(folder, verbose=0).cache(run, ignore=["page"])
        return kept(page, *arguments, **options)

    return resumed


def regenerate(name: str, *experiments: Callable[[Page], None]) -> None:
    """Run the experiments that the command line names, or all of them, on one thread."""
    from threadpoolctl import threadpool_limits

    known = {experiment.__name__: experiment for experiment in experiments}
    parser = argparse.ArgumentParser(description=f"Regenerate docs/papers/{name}.md.")
    parser.add_argument("experiments", nargs="*", help=f"any of {', '.join(known)}; default: all")
    parser.add_argument("--quick", action="store_true", help="run small, and write nothing")
    options = parser.parse_args()
    if unknown := [each for each in options.experiments if each not in known]:
        parser.error(f"there is no experiment {unknown[0]!r}. Choose from {', '.join(known)}.")
    page = Page(name, options.quick)
    with threadpool_limits(1):
        for each in options.experiments or known:
            print(f"\n## {each}", flush=True)
            known[each](page)
