"""Sphinx's settings. `build.py` lays out the sources and passes this folder."""

import re

from docutils import nodes
from sphinx.domains.python import PyAttribute
from sphinx.util import logging
from sphinx.util.nodes import make_refnode

import riemannjax

project = riemannjax.__name__
release = riemannjax.__version__
extensions = ["myst_parser"]
source_suffix = {".md": "markdown"}
myst_heading_anchors = 4
smartquotes = False  # it would turn --option into a dash
maximum_signature_line_length = 110
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = f"{project} {release}"
html_static_path = ["static"]
html_css_files = ["site.css"]
html_copy_source = False
html_show_copyright = False
html_domain_indices = False

#: Code that is a name, or a call of one.
NAME = re.compile(r"(rj\.|riemannjax\.)?([\w.]+)(\(.*\))?")
#: Without a prefix, these mostly stand for a keyword or a field.
AMBIGUOUS = {"grad", "hvp"}


class Attributes(PyAttribute):
    """Several names may share a description."""

    def get_signatures(self):
        return self.arguments[0].split(", ")


def link_names(app, doctree, page):
    """Link each public name in backticks to the reference. An unknown `rj.name` is an error."""
    objects = app.env.domains["py"].objects
    for code in list(doctree.findall(nodes.literal)):
        match = NAME.fullmatch(code.astext())
        if match is None or isinstance(code.parent, nodes.reference | nodes.title):
            continue
        prefix, name = match[1], match[2]
        # That page uses the same names for another library's classes.
        if not prefix and (name in AMBIGUOUS or page == "docs/pymanopt"):
            continue
        target = objects.get(f"{project}.{name}") or objects.get(name)
        if target is not None and (prefix or target.objtype != "module"):
            link = make_refnode(app.builder, page, target.docname, target.node_id, code.deepcopy())
            code.replace_self(link)
        elif prefix and not name.startswith("_"):
            message = f"{match[0]} is not in the reference. Is it in an __all__?"
            logging.getLogger(__name__).warning(message, location=code)


def setup(app):
    app.add_directive_to_domain("py", "attribute", Attributes, override=True)
    app.connect("doctree-resolved", link_names)
