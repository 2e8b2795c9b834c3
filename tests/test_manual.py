"""Everything that a reader might copy or run."""

import os
import re
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
LONG_EXAMPLES = ("posterior", "fit_to_monte_carlo", "worst_of_note", "morning", "quanto_note")


def snippets(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.S | re.M)


def run_python(*arguments, folder):
    """In a process of its own, with JAX's default settings."""
    environment = {**os.environ, "PYTHONPATH": str(ROOT)}
    command = [sys.executable, *map(str, arguments)]
    finished = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
    assert finished.returncode == 0, finished.stderr
    return finished.stdout


@pytest.mark.slow
@pytest.mark.parametrize("page", [p for p in PAGES if snippets(p)], ids=lambda page: page.name)
def test_a_pages_snippets_run_in_order(page, tmp_path):
    run_python("-c", "\n".join(snippets(page)), folder=tmp_path)


@pytest.mark.slow
@pytest.mark.parametrize(
    "script",
    [
        pytest.param(x, id=x.name, marks=[pytest.mark.exhaustive] * (x.stem in LONG_EXAMPLES))
        for x in sorted((ROOT / "examples").glob("*.py"))
    ],
)
def test_an_example_prints_numbers(script, tmp_path):
    printed = run_python(script, folder=tmp_path)
    assert re.search(r"\d\.\d", printed)
    assert not re.search(r"\b(nan|inf)\b", printed)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_the_quick_rerun_of_the_paper_draws_every_figure_of_the_docs(tmp_path):
    run_python("-m", "benchmarks.paper", "--quick", "--out", tmp_path, folder=tmp_path)
    shipped = {path.name for path in (ROOT / "docs" / "figures").iterdir()}
    assert {path.name for path in tmp_path.glob("*.png")} == shipped


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    def headings(path):
        lines = re.findall(r"^#+ (.*)", path.read_text(encoding="utf-8"), re.M)
        return [re.sub(r"[^\w -]", "", line).lower().replace(" ", "-") for line in lines]

    links = re.findall(r"\]\((?!http)([^)#\s]*)#?([^)\s]*)\)", page.read_text(encoding="utf-8"))
    for name, anchor in links:
        target = page.parent / name if name else page
        assert target.exists()
        assert not anchor or anchor in headings(target)


def test_the_contents_and_the_sites_navigation_have_every_page():
    """The site's own build checks links, but not its navigation."""
    pages = {page.name for page in PAGES[1:]}
    contents = (ROOT / "README.md").read_text(encoding="utf-8").partition("## Manual")[2]
    assert set(re.findall(r"\(docs/(\w+\.md)", contents)) == pages
    site = tomllib.loads((ROOT / "zensical.toml").read_text(encoding="utf-8"))
    listed = set(re.findall(r"\w+\.md", str(site["project"]["nav"])))
    assert listed == pages | {"index.md", "examples.md", "changelog.md"}
