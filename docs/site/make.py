"""Makes the manual's site: ``python docs/site/make.py build``, or ``serve`` to browse it.

Zensical reads one folder, so the pages are gathered there first. The sources link to each other
as files, so that they also read well in a clone.
"""

import ast
import logging
import os
import re
import shutil
from pathlib import Path

from zensical.main import cli

ROOT = Path(__file__).resolve().parents[2]
PAGES = ROOT / "build" / "pages"
_MOVED = {
    r"\]\(docs/": "](",
    r"\]\(\.\./hestonjax/io/": "](",
    r"\]\((\.\./)?CHANGELOG\.md": "](changelog.md",
    r"\]\(\.\./README\.md": "](index.md",
    r"\]\((?:\.\./)?examples/(\w+)\.py": r"](examples.md#\1",
    r"\]\((\.\./)?examples\)": "](examples.md)",
}


class _Fail(logging.Handler):
    """Zensical's strict mode lets a docstring pass that could not be parsed."""

    def emit(self, record: logging.LogRecord) -> None:
        raise ValueError(record.getMessage())


def gather() -> None:
    shutil.rmtree(PAGES, ignore_errors=True)
    shutil.copytree(ROOT / "docs", PAGES, ignore=shutil.ignore_patterns("*.py", "__pycache__"))
    shutil.copy(ROOT / "README.md", PAGES / "index.md")
    shutil.copy(ROOT / "CHANGELOG.md", PAGES / "changelog.md")
    shutil.copy(ROOT / "hestonjax/io/vendors.toml", PAGES)
    (PAGES / "examples.md").write_text(_examples(), encoding="utf-8")
    for page in PAGES.glob("*.md"):
        text = page.read_text(encoding="utf-8")
        for old, new in _MOVED.items():
            text = re.sub(old, new, text)
        if outside := re.search(r"\]\((\.\./[^)]*)", text):  # Zensical does not check these.
            raise SystemExit(f"{page.name} links to {outside[1]}, which is not on the site")
        page.write_text(text, encoding="utf-8")


def _examples() -> str:
    parts = ["# Examples", "Each is a file in `examples`. Run it with `python` from a clone."]
    for path in sorted((ROOT / "examples").glob("*.py")):
        source = path.read_text(encoding="utf-8")
        module = ast.parse(source)
        code = "\n".join(source.splitlines()[module.body[0].end_lineno :]).strip()
        parts += [f"## {path.stem}", str(ast.get_docstring(module)), f"```python\n{code}\n```"]
    return "\n\n".join(parts)


if __name__ == "__main__":
    os.chdir(ROOT)
    gather()
    logging.getLogger().addHandler(_Fail(logging.WARNING))
    cli()
