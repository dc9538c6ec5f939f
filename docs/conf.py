"""Sphinx's settings for the manual, which scripts/docs builds."""

import re

from docutils import nodes
from sphinx import addnodes
from sphinx.application import Sphinx

import jaxdsa

project = html_title = "jaxdsa"
release = jaxdsa.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
source_suffix = {".md": "markdown", ".myst": "markdown", ".rst": "restructuredtext"}
default_role = "literal"  # backticks mean code in docstrings, as they do in Markdown
myst_heading_anchors = 3

autodoc_member_order = "bysource"
autodoc_typehints = "none"
autodoc_inherit_docstrings = False
napoleon_use_ivar = True
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_copy_source = html_show_copyright = False


def link_public_names(app: Sphinx, doctree: nodes.document) -> None:
    """Link each name in the tables of api.md to its docstring. The Markdown stays plain."""
    if app.env.docname != "api":
        return
    for row in doctree.findall(nodes.row):
        for code in list(row[0].findall(nodes.literal)):
            name = re.match(r"[\w.]*", code.astext()).group()
            link = addnodes.pending_xref(
                refdomain="py", reftype="obj", reftarget=f"jaxdsa.{name}", refexplicit=True
            )
            code.replace_self(link)
            link += code


def hide_private_fields(
    app: Sphinx, kind: str, name: str, thing: object, options: object, *signature: str | None
) -> tuple[str, None] | None:
    """Show no constructor for a class that only jaxdsa makes."""
    return ("", None) if (signature[0] or "").startswith("(_") else None


def keep_bars(
    app: Sphinx, kind: str, name: str, thing: object, options: object, lines: list[str]
) -> None:
    """Keep |x| an absolute value in a docstring's prose, where reST would see a substitution."""
    for number, line in enumerate(lines):
        if not line.lstrip().startswith((">>>", "...")):
            lines[number] = re.sub(r"(`[^`]*`)|\|", lambda found: found[1] or r"\|", line)


def setup(app: Sphinx) -> None:
    app.connect("doctree-read", link_public_names)
    app.connect("autodoc-process-signature", hide_private_fields)
    app.connect("autodoc-process-docstring", keep_bars)
