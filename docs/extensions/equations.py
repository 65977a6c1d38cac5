"""Equations that need no script or font: LaTeX as MathML, and plain text's x_i with a subscript."""

import re

from docutils import nodes
from latex2mathml.converter import convert
from sphinx.application import Sphinx
from sphinx.util.docutils import SphinxDirective
from sphinx.writers.html5 import HTML5Translator

SUBSCRIPT = re.compile(r"(?<=(?<![\w.])[^\W\d_])_([cijkntx]{1,2})\b")


class Equation(SphinxDirective):
    """An equation in plain text, set apart."""

    has_content = True

    def run(self) -> list[nodes.Node]:
        return [nodes.paragraph(text="\n".join(self.content), classes=["equation"])]


def lower_subscripts(app: Sphinx, page: nodes.document) -> None:
    for text in list(page.findall(nodes.Text)):
        parts = SUBSCRIPT.split(text)
        if type(text.parent) is nodes.paragraph and len(parts) > 1:
            pieces = [
                nodes.subscript(text=p) if i % 2 else nodes.Text(p) for i, p in enumerate(parts)
            ]
            at = next(i for i, child in enumerate(text.parent.children) if child is text)
            text.parent[at : at + 1] = pieces


def write_mathml(writer: HTML5Translator, node: nodes.Element) -> None:
    display = "block" if isinstance(node, nodes.math_block) else "inline"
    writer.body.append(convert(node.astext(), display=display))
    raise nodes.SkipNode


def setup(app: Sphinx) -> None:
    app.add_directive("equation", Equation)
    app.add_html_math_renderer("mathml", (write_mathml, None), (write_mathml, None))
    app.connect("doctree-read", lower_subscripts)
