"""Writes the reference, a page for each topic, and links every `rp.name` in the manual to it."""

import inspect
import re
from functools import reduce
from pathlib import Path

from docutils import nodes
from sphinx import addnodes
from sphinx.application import Sphinx
from sphinx.pycode import ModuleAnalyzer

import rp_torch
from extensions.public import first_names, members, public_names

PAGES = {  # a name goes on the first page that lists a package in which it is defined
    "data": ("Data", "data"),
    "drives": ("Stimulus, history and decoding", "models.drives", "models.conditional", "decoding"),
    "models": ("Models", "models"),
    "fitting": ("Fitting", "fitting", "optim", "selection"),
    "evaluation": ("Evaluation", "evaluation"),
    "analysis": ("What a model found", "analysis"),
    "stream": ("A live stream", "stream"),
    "sampling": ("Sampling and normalizing", "sampling", "normalization"),
    "layers": ("Layers and losses", "nn", "losses"),
    "files": ("Saving and exchanging models", "storage", "maxent_toolbox"),
    "report": ("Figures and reports", "report"),
    "training": ("Lightning", "training"),
    "errors": ("Errors and warnings", "errors"),
    "studies": ("Studies", "studies"),
    "contract": ("A model of your own", "contract", "backends", "kernels"),
}


def page_of(name: str, value: object) -> str:
    defined = inspect.isclass(value) or inspect.isroutine(value)
    home = value.__module__.removeprefix("rp_torch.") if defined else name.removeprefix("rp.")
    if name == "rp.Estimate":  # the contract defines it, and users meet it as a result
        return "evaluation"
    for page, (_, *packages) in PAGES.items():
        if any(f"{home}.".startswith(f"{package}.") for package in packages):
            return page
    raise ValueError(f"No page of the reference takes {name}. Add its package to PAGES.")


def importable(name: str) -> str:
    """The name under which autodoc finds `name`."""
    _, *parents, last = name.split(".")
    return f"{reduce(getattr, parents, rp_torch).__name__}.{last}"


def entry(name: str, value: object, classes: set[type]) -> str:
    if inspect.isroutine(value):
        return f".. autofunction:: {importable(name)}\n"
    if not inspect.isclass(value):
        return f".. py:data:: {importable(name)}\n\n   ``{value!r}``\n"
    own = [member for member, attribute in members(value, classes) if attribute.__doc__]
    commented = ModuleAnalyzer.for_module(value.__module__).find_attr_docs()  # with `#:`
    own += [field for owner, field in commented if owner == value.__qualname__]
    lines = [f".. autoclass:: {importable(name)}"]
    if own:
        lines += [f"   :members: {', '.join(own)}", "   :member-order: bysource"]
    first = {id(cls): written for written, cls in first_names().items()}
    if base := next((cls for cls in value.__mro__[1:] if cls in classes), None):
        lines += ["", f"   Inherits from `{first[id(base)]}`."]
    return "\n".join(lines) + "\n"


def write_pages(app: Sphinx) -> None:
    names, folder = first_names(), Path(app.srcdir, "reference")
    classes = {value for value in names.values() if inspect.isclass(value)}
    folder.mkdir(exist_ok=True)
    for page, (title, *_) in PAGES.items():
        here = {name: value for name, value in names.items() if page_of(name, value) == page}
        table = [f"   ~{importable(name)}" for name, value in here.items() if _has_doc(value)]
        parts = [f"{title}\n{'=' * len(title)}\n", ".. autosummary::\n   :nosignatures:\n", *table]
        parts += ["", *(entry(name, value, classes) for name, value in here.items())]
        (folder / f"{page}.rst").write_text("\n".join(parts), "utf-8")


def _has_doc(value: object) -> bool:
    return inspect.isclass(value) or inspect.isroutine(value)


def list_pages(app: Sphinx, page: str, source: list[str]) -> None:
    if page == "reference":
        entries = "\n".join(f"reference/{name}" for name in PAGES)
        source[0] += f"\n```{{toctree}}\n:maxdepth: 1\n\n{entries}\n```\n"


def link_names(app: Sphinx, page: nodes.document) -> None:
    """Show names as users write them, and link those in the text."""
    first = {id(value): name for name, value in first_names().items()}
    targets = {name: importable(first[id(value)]) for name, value in public_names().items()}
    written = {importable(name): name for name in first.values()}
    for signature in page.findall(addnodes.desc_signature):
        name = written.get(f"{signature.get('module')}.{signature.get('fullname')}")
        for prefix in signature.findall(addnodes.desc_addname) if name else ():
            prefix[:] = [nodes.Text(name.rpartition(".")[0] + ".")]
    for code in list(page.findall(nodes.literal)):
        found = re.fullmatch(r"(rp(?:\.\w+)+)(\(.*\))?", code.astext())
        linked = isinstance(code.parent, nodes.reference | nodes.title | addnodes.pending_xref)
        if found and not linked and (target := _target(found[1], targets)):
            link = addnodes.pending_xref(refdomain="py", reftype="obj", reftarget=target)
            code.replace_self(link)
            link += code


def _target(name: str, targets: dict[str, str]) -> str | None:
    """What documents a public name, a member of a class, or the first name of a module."""
    owner, _, member = name.rpartition(".")
    if name not in targets and owner in targets:
        return f"{targets[owner]}.{member}"
    return next((it for known, it in targets.items() if f"{known}.".startswith(f"{name}.")), None)


def setup(app: Sphinx) -> None:
    app.connect("builder-inited", write_pages)
    app.connect("source-read", list_pages)
    app.connect("doctree-read", link_names)
