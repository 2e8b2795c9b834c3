"""A Markdown extension that typesets formulas, and the defaults of a model's fields."""

import html
import re

from latex2mathml.converter import convert
from markdown import Extension, Markdown
from markdown.postprocessors import Postprocessor


def _formula(match: re.Match) -> str:
    """A formula as MathML, which a browser draws with no script and no download."""
    tag, formula = match.groups()
    drawn = convert(html.unescape(formula), display="block" if tag == "div" else "inline")
    drawn = re.sub(
        r"<mi>(log|sinh?|coth)</mi>", r'<mo lspace="0.1em" rspace="0.17em">\1</mo>', drawn
    )
    return f'<{tag} class="formula">{drawn}</{tag}>'


def _default(declaration: re.Match) -> str:
    """A model's fields are declared by a private function, and only its default is of interest."""
    found = re.search(r"default=([\d.]+)", declaration[0])
    return f"<code>{found[1]}</code>" if found else "<em>required</em>"


class _Typesetter(Postprocessor):
    def run(self, text: str) -> str:
        text = re.sub(r"<code>(<[^>]*>)*parameter\b.*?</code>", _default, text)
        text = re.sub(r"<code>(<[^>]*>)*optional_part\b.*?</code>", "<code>None</code>", text)
        return re.sub(
            r'(?s)<(div|span) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', _formula, text
        )


class Typesetting(Extension):
    def extendMarkdown(self, md: Markdown) -> None:
        md.postprocessors.register(_Typesetter(md), "typesetting", priority=0)
