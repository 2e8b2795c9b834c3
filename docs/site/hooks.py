"""For MkDocs: brings in the pages that live outside this folder, and typesets mathematics.

The sources link to each other as files, so that they also read well in a clone.
"""

import ast
import html
import re
from pathlib import Path
from typing import Any

from latex2mathml.converter import convert
from mkdocs.structure.files import File, Files

ROOT = Path(__file__).parents[2]
_MOVED = {
    r"\]\(docs/": "](",
    r"\]\(\.\./hestonjax/io/": "](",
    r"\]\((\.\./)?CHANGELOG\.md": "](changelog.md",
    r"\]\(\.\./README\.md": "](index.md",
    r"\]\((?:\.\./)?examples/(\w+)\.py": r"](examples.md#\1",
    r"\]\((\.\./)?examples\)": "](examples.md)",
}


def on_files(files: Files, config: Any) -> Files:
    pages = {
        "index.md": (ROOT / "README.md").read_text(encoding="utf-8"),
        "changelog.md": (ROOT / "CHANGELOG.md").read_text(encoding="utf-8"),
        "examples.md": _examples(),
        "vendors.toml": (ROOT / "hestonjax/io/vendors.toml").read_text(encoding="utf-8"),
    }
    for name, content in pages.items():
        files.append(File.generated(config, name, content=content))
    return files


def on_page_markdown(markdown: str, **_: Any) -> str:
    for old, new in _MOVED.items():
        markdown = re.sub(old, new, markdown)
    return markdown


def on_page_content(content: str, **_: Any) -> str:
    """Formulas become MathML, which a browser draws with no script and no download."""

    def typeset(match: re.Match) -> str:
        tag, formula = match.groups()
        drawn = convert(html.unescape(formula), display="block" if tag == "div" else "inline")
        drawn = re.sub(
            r"<mi>(log|sinh|coth)</mi>", r'<mo lspace="0.1em" rspace="0.17em">\1</mo>', drawn
        )
        return f'<{tag} class="formula">{drawn}</{tag}>'

    # A model's fields are declared by a private function, and only its default is of interest.
    content = re.sub(r"(?s)<code>(<span[^>]*>)?parameter\b.*?</code>", _default, content)
    return re.sub(r'(?s)<(div|span) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', typeset, content)


def _default(declaration: re.Match) -> str:
    found = re.search(r"default=([\d.]+)", declaration[0])
    return f"<code>{found[1]}</code>" if found else "<em>required</em>"


def _examples() -> str:
    parts = ["# Examples", "Each is a file in `examples`. Run it with `python` from a clone."]
    for path in sorted((ROOT / "examples").glob("*.py")):
        source = path.read_text(encoding="utf-8")
        module = ast.parse(source)
        code = "\n".join(source.splitlines()[module.body[0].end_lineno :]).strip()
        parts += [f"## {path.stem}", str(ast.get_docstring(module)), f"```python\n{code}\n```"]
    return "\n\n".join(parts)
