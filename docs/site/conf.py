"""Sphinx's settings for ``make docs``. The pages are plain Markdown that reads as well in the repository."""

import inspect
import shutil
from importlib.resources import files
from pathlib import Path

from docutils import nodes
from latex2mathml.converter import convert

import jaxcoexist as jc
from jaxcoexist.declared import REQUIRED, Declared, Parameter

HERE = Path(__file__).parent

project = html_title = "jaxcoexist"
author = copyright = "The jaxcoexist maintainers"
release = jc.__version__
extensions = ["myst_nb", "sphinx.ext.autodoc"]
root_doc = "README"
include_patterns = ["README.md", "CONTRIBUTING.md", "docs/*.md", "notebooks/*.ipynb"]
exclude_patterns = [".*", "build", "site", "results"]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
# The notebooks are shown as they were saved. A widget has a picture that stands in for it.
nb_execution_mode = "off"
nb_mime_priority_overrides = [("html", "application/vnd.jupyter.widget-view+json", None)]
nb_ipywidgets_js = {}
autodoc_typehints = "none"
autodoc_member_order = "bysource"
autodoc_inherit_docstrings = False
toc_object_entries = False
smartquotes = False
highlight_language = "none"

html_theme = "furo"
html_copy_source = False
# Without a font made for mathematics, a browser cannot stretch a root over its fraction.
html_static_path = ["style.css", str(files("ziamath") / "fonts/STIXTwoMath-Regular.ttf")]
html_css_files = ["style.css"]
# Browsers typeset MathML themselves, so the site needs no network.
html_math_renderer = "mathml"


def _typeset(display):
    def visit(writer, node):
        writer.body.append(convert(node.astext(), display=display))
        raise nodes.SkipNode

    return visit, None


def _reference():
    """Every public name's docstring, as the last part of the API page."""
    parts = []
    for module in (jc, jc.models, jc.env, jc.read, jc.plot, jc.theory):
        lines = [f".. currentmodule:: {module.__name__}"]
        for name in module.__all__:
            thing = getattr(module, name)
            if inspect.isclass(thing):
                # Every model is given a log_growth of its own, which only the base class should show.
                hidden = "" if thing is jc.Model else "\n   :exclude-members: log_growth"
                lines.append(f".. autoclass:: {name}\n   :members:{hidden}")
            elif not inspect.ismodule(thing):
                lines.append(f".. autofunction:: {name}")
        if module is jc:
            lines.append(".. autoclass:: jaxcoexist.results.Words()\n   :members:")
        title = module.__name__.replace("jaxcoexist", "jc")
        parts.append(f"\n## `{title}` in full\n\n```{{eval-rst}}\n" + "\n\n".join(lines) + "\n```\n")
    return "".join(parts)


def _add_what_only_a_site_can_show(app, page, source):
    if page == "README":
        source[0] += "\n" + (HERE / "navigation.md").read_text()
    elif page == "docs/api":
        source[0] += _reference()


def _document(app, what, name, thing, options, lines):
    """Put a model's parameters into its entry, and leave the keywords that all analyses share to the table above."""
    if (common := "Keywords that every analysis takes:") in lines:
        del lines[lines.index(common) :]
    if inspect.isclass(thing) and issubclass(thing, Declared):
        lines.append("")
        for parameter, declared in thing.declarations().items():
            default = getattr(declared.default, "__name__", declared.default)
            facts = [declared.doc, declared.range_text if isinstance(declared, Parameter) else ""]
            facts.append("" if declared.default is REQUIRED else f"by default ``{default!r}``")
            lines.append(f":param {parameter}: {'; '.join(filter(None, facts))}")


def _make_index(app, error):
    if error is None:
        shutil.copy(app.outdir / "README.html", app.outdir / "index.html")


def setup(app):
    app.add_html_math_renderer("mathml", _typeset("inline"), _typeset("block"))
    app.connect("source-read", _add_what_only_a_site_can_show)
    app.connect("autodoc-process-docstring", _document)
    app.connect("build-finished", _make_index)
