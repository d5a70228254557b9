"""The Sphinx settings for `make docs`. The navigation is in docs/index.md."""

import sys
from pathlib import Path

import dfield

sys.path.insert(0, str(Path(__file__).parent))

project = html_title = "dfield"
release = dfield.__version__

extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
extensions += ["formulas", "links", "reference"]  # the files beside this one
exclude_patterns = ["site"]
smartquotes_action = "D"  # only dashes; the quotes in docstrings are Python's

myst_enable_extensions = ["dollarmath"]
myst_dmath_allow_space = myst_dmath_allow_digits = False  # as on a forge, so $5 is money
myst_heading_anchors = 4

default_role = "py:obj"
add_module_names = False
autodoc_default_options = {"members": True}
autodoc_member_order = "bysource"
autodoc_typehints = "none"  # the docstrings give the types, in users' words
autodoc_preserve_defaults = True
napoleon_google_docstring = napoleon_use_param = napoleon_use_rtype = False
napoleon_custom_sections = [("Attributes", "params_style")]
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_static_path = ["static"]
html_css_files = ["dfield.css"]
html_math_renderer = "mathml"
html_copy_source = html_show_copyright = html_domain_indices = False
