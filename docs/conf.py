"""Builds the manual as a site: sphinx-build -W docs site"""

import re
from pathlib import PurePosixPath

import jrcup_framework

project, release = "jrcup-framework", jrcup_framework.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme, html_title, html_show_copyright = "furo", project, False
myst_enable_extensions, myst_heading_anchors = ["dollarmath"], 3
default_role = "code"
add_module_names, toc_object_entries_show_parents = False, "hide"
autodoc_default_options = {"members": True}
autodoc_member_order, autodoc_typehints = "groupwise", "none"
autodoc_inherit_docstrings = False


def add_contents(app, page, source):
    """Makes the sidebar from the links of the two pages that list others, which so stay plain Markdown."""
    if page not in ("index", "reference/api"):
        return
    for section in source[0].split("\n## "):
        if links := re.findall(r"^(?:-|\d\.|\|) \[.+?\]\((.+?)\)", section, re.MULTILINE):
            caption = f":caption: {section.splitlines()[0]}\n" if page == "index" else ""
            pages = "\n".join(str(PurePosixPath(link).with_suffix("")) for link in links)
            source[0] += f"\n```{{toctree}}\n:hidden:\n{caption}\n{pages}\n```\n"


def keep_colons(app, what, name, value, options, lines):
    """Napoleon takes what stands before a colon in an attribute's first line for a type, so a comment goes first."""
    if lines and what in ("attribute", "data", "property"):
        lines[:0] = ["..", ""]


def hide_factories(app, what, name, value, options, signature, returns):
    """A default that attrs computes would be shown as NOTHING."""
    return (signature.replace("=NOTHING", "=..."), returns) if signature else None


def setup(app):
    app.connect("source-read", add_contents)
    app.connect("autodoc-process-docstring", keep_colons, priority=0)
    app.connect("autodoc-process-signature", hide_factories)
