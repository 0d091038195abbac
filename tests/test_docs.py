"""The manual is true: its code runs, its output is real, and its lists and links are whole."""

import re
import subprocess
import sys
import tomllib
from html.parser import HTMLParser

import pytest
from PIL import Image

import mfkit
from examples import manual
from examples.manual import PAGES, ROOT
from reference_pages import rendering_faults

NUMBER = re.compile(r"(-?\d+(?:\.\d+)?%?)")


def text_of(name):
    return (ROOT / name).read_text("utf-8")


def agrees(shown, printed):
    """Words must be equal, and numbers within what another machine's rounding can change."""
    ours, theirs = (NUMBER.split(" ".join(text.split())) for text in (shown, printed))
    return ours[::2] == theirs[::2] and all(map(is_close, ours[1::2], theirs[1::2]))


def is_close(shown, printed):
    """Allow a rounded number one unit of its last digit, and any number a hundredth of itself."""
    digits, is_rounded = shown.rstrip("%"), not shown.lstrip("-").isdigit()
    unit = 10.0 ** -len(digits.partition(".")[2]) if is_rounded else 0
    gap = abs(float(digits) - float(printed.rstrip("%")))
    return gap <= max(1.5 * unit, 0.01 * abs(float(digits)))


@pytest.mark.parametrize(
    ("printed", "expected"),
    [
        ("rank 4:  0.26 of 1005, 20%", True),
        ("rank 5: 0.25 of 1000, 19%", False),
        ("rank 4: 0.27 of 1000, 19%", False),
        ("rank 4: -0.25 of 1000, 19%", False),
        ("rank 4: 0.25 of 1000, 21%", False),
        ("size 4: 0.25 of 1000, 19%", False),
        ("rank 4: 0.25", False),
    ],
)
def test_output_is_compared_up_to_rounding(printed, expected):
    assert agrees("rank 4: 0.25 of 1000, 19%", printed) == expected


@pytest.mark.parametrize(
    "page", [page for page in PAGES if "```python" in text_of(page)], ids=lambda page: page.name
)
@pytest.mark.usefixtures("fresh_registry")
@pytest.mark.filterwarnings("error::sklearn.exceptions.ConvergenceWarning")
def test_a_page_runs_and_shows_its_real_output(page, tmp_path):
    for block, printed in manual.run(page, tmp_path):
        assert printed, f"nothing is printed by:\n{block['code']}"
        assert agrees(block["shown"], printed), (
            f"{page.name} shows:\n{block['shown']}but its code prints:\n{printed}"
            "If that is right, run python -m examples.manual and read the page again."
        )
    for name in manual.saved_pictures(page):
        with Image.open(tmp_path / name) as new, Image.open(ROOT / "docs/images" / name) as kept:
            assert new.size == kept.size, f"{name} is stale. Run python -m examples.manual."


def test_the_plugin_on_the_page_is_the_example_that_gets_installed():
    files = dict(manual.FILE.findall(text_of("docs/plugins.md")))
    names = ["mfkit_lowpass.py", "pyproject.toml"]
    assert files == {name: text_of(f"examples/plugin/{name}") for name in names}


@pytest.mark.usefixtures("fresh_registry")
@pytest.mark.parametrize(
    ("kind", "page"),
    [
        ("solvers", "solvers.md"),
        ("initializers", "solvers.md"),
        ("updates", "composing.md"),
        ("line_searches", "composing.md"),
        ("losses", "problems.md"),
    ],
)
def test_the_manual_names_every_registered_part(kind, page):
    text = text_of(f"docs/{page}")
    assert [name for name in mfkit.available(kind) if f"`{name}`" not in text] == []


def test_the_architecture_lists_the_layers_that_import_linter_holds():
    contracts = tomllib.loads(text_of("pyproject.toml"))["tool"]["importlinter"]["contracts"]
    (layers,) = (each["layers"] for each in contracts if each.get("containers") == ["mfkit"])
    rows = re.findall(r"^\| \d+ \|(.*?)\|", text_of("docs/architecture.md"), re.M)
    listed = [set(re.findall(r"`(\w+)", row)) for row in rows]
    assert listed == [set(layer.split(" | ")) for layer in reversed(layers)]
    present = {path.stem for path in (ROOT / "mfkit").iterdir() if path.name[0] != "_"}
    assert present - set().union(*listed) == {"legacy", "py"}


def test_every_picture_is_shown_and_large_enough_to_read():
    shown = {name for page in PAGES for name in re.findall(r"images/([\w.-]+)\)", text_of(page))}
    pictures = sorted(ROOT.glob("docs/images/*"))
    assert {picture.name for picture in pictures} == shown
    for picture in pictures:
        with Image.open(picture) as image:
            assert image.width >= 900, picture.name


def test_the_links_of_the_readme_lead_to_files():
    targets = re.findall(r"\]\(([^)#]+)", text_of("README.md"))
    assert targets
    assert [target for target in targets if not (ROOT / target).exists()] == []


class Resources(HTMLParser):
    """Collects the addresses that a browser loads with a page."""

    def __init__(self):
        super().__init__()
        self.addresses = []

    def handle_starttag(self, tag, attributes):
        if tag in ("link", "script", "img"):
            self.addresses += [value for key, value in attributes if key in ("href", "src")]


def test_the_site_builds_whole_and_needs_no_other_host(tmp_path):
    """Strict mode fails on a broken link or anchor, and on a page that the navigation lacks."""
    command = [sys.executable, "-m", "mkdocs", "build", "--strict", "-f", ".mkdocs.yml"]
    built = subprocess.run([*command, "-d", tmp_path], cwd=ROOT, capture_output=True, text=True)
    assert built.returncode == 0, built.stderr
    assert rendering_faults(tmp_path) == []
    resources = Resources()
    resources.feed((tmp_path / "index.html").read_text("utf-8"))
    assert resources.addresses
    assert [address for address in resources.addresses if "//" in address] == []
