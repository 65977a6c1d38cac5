"""Makes pages of the notebooks, which lie beside the manual's folder and not in it."""

from pathlib import Path

from sphinx.application import Sphinx


def copy_notebooks(app: Sphinx) -> None:
    folder = Path(app.srcdir, "notebooks")
    folder.mkdir(exist_ok=True)
    for old in folder.glob("*.ipynb"):
        old.unlink()
    for path in Path(app.srcdir).parent.glob("notebooks/*.ipynb"):
        text = path.read_text("utf-8").replace("](../docs/", "](../")
        (folder / path.name).write_text(text, "utf-8")


def link_the_copies(app: Sphinx, page: str, source: list[str]) -> None:
    source[0] = source[0].replace("](../notebooks/", "](notebooks/")


def setup(app: Sphinx) -> None:
    app.connect("builder-inited", copy_notebooks)
    app.connect("source-read", link_the_copies)
