"""Sphinx's settings. The pages are plain Markdown, so what only the site needs is added here."""

import re
import sys
from pathlib import Path

from docutils import nodes
from latex2mathml.converter import convert
from sphinx.application import Sphinx
from sphinx.writers.html5 import HTML5Translator

import madmm_fd

sys.path.insert(0, str(Path(__file__).with_name("site")))
del sys.argv[1:]  # PETSc would take Sphinx's options for its own.

project, release = "madmm-fd", madmm_fd.__version__
html_title, html_show_copyright = f"{project} {release}", False
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "reference"]
myst_enable_extensions, myst_heading_anchors = ["dollarmath"], 4
html_theme, html_static_path, html_css_files = "furo", ["site/static"], ["manual.css"]
autodoc_typehints, autodoc_member_order, autodoc_preserve_defaults = "none", "bysource", True
# Only as parameters can several names share one entry.
napoleon_custom_sections, napoleon_use_param = [("Attributes", "params_style")], False
default_role, napoleon_attr_annotations, smartquotes = "literal", False, False
# Browsers typeset MathML themselves, so the site needs no network.
html_math_renderer = "mathml"


def _formula(writer: HTML5Translator, node: nodes.Element) -> None:
    display = "block" if isinstance(node, nodes.math_block) else "inline"
    writer.body.append(convert(node.astext(), display=display))
    raise nodes.SkipNode


def _add_contents(app: Sphinx, page: str, source: list[str]) -> None:
    """The sidebar follows the links under each heading of an index page."""
    if not page.endswith("index"):
        return
    for section in re.split(r"^## ", source[0], flags=re.MULTILINE)[1:]:
        linked = re.findall(r"^\| .*", section, flags=re.MULTILINE)
        pages = dict.fromkeys(re.findall(r"\]\(([\w/-]+)\.md\)", "".join(linked)))
        caption = f":caption: {section.splitlines()[0]}\n" * (page == "index")
        if pages:
            source[0] += "\n```{toctree}\n:hidden:\n" + caption + "\n".join(pages) + "\n```\n"


def setup(app: Sphinx) -> None:
    app.add_html_math_renderer("mathml", (_formula, None), (_formula, None))
    app.connect("source-read", _add_contents)
