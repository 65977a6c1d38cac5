"""Turns docstrings, which are written to be read in the source, into reStructuredText."""

import re
import textwrap

from sphinx.application import Sphinx

SECTIONS = ("Args:", "Attributes:", "Returns:", "Yields:", "Raises:", "Note:")
CODE = re.compile(r"(`[^`]*`)")


def escaped(text: str) -> str:
    """Outside of backticks, |a|, * and a_ stand for themselves. Code may touch a word."""
    parts = CODE.split(text)
    parts[::2] = [re.sub(r"[|*]|_(?!\w)", r"\\\g<0>", part) for part in parts[::2]]
    for at in range(1, len(parts), 2):
        before = "\\ " if re.search(r"[^\s(\[\"]\Z", parts[at - 1]) else ""
        after = "\\ " if re.match(r"[^\s.,;:)\]\"]", parts[at + 1]) else ""
        parts[at] = before + parts[at] + after
    return "".join(parts)


def converted(paragraph: str, previous: str) -> str:
    head, _, body = paragraph.partition("\n")
    if ">>> " in paragraph:
        return paragraph
    if head.startswith("    ") and not previous.startswith(SECTIONS):  # set apart: an equation
        block = textwrap.indent(textwrap.dedent(paragraph), "   ")
        is_equation = not paragraph.isascii() and re.search("[=∝←]", paragraph)
        return f".. equation::\n\n{block}" if is_equation else f".. code-block:: text\n\n{block}"
    if head.endswith(":") and head not in SECTIONS and re.match(r"    \w+: ", body):
        return f".. rubric:: {escaped(head[:-1])}\n\nKeyword Args:\n{escaped(body)}"
    if head == "Attributes:":  # Sphinx would read "low, high" as a type and a name
        paragraph = re.sub(r"(?m)^    \w+(, \w+)+:", lambda m: m[0].replace(", ", "/"), paragraph)
    return escaped(paragraph)


def convert(app: Sphinx, what: str, name: str, obj: object, options: object, lines: list) -> None:
    paragraphs = "\n".join(lines).split("\n\n")
    lines[:] = "\n\n".join(map(converted, paragraphs, ["", *paragraphs])).split("\n")


def setup(app: Sphinx) -> None:
    app.connect("autodoc-process-docstring", convert, priority=100)  # before Napoleon
