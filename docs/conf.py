"""The manual as a site: ./run sphinx-build -W docs site"""

import sys
from pathlib import Path

import rislab

sys.path.insert(0, str(Path(__file__).parent / "sphinx"))

project, release = "rislab", rislab.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "equations", "listings"]
nitpicky = True

# GitHub renders all of this too.
myst_enable_extensions = ["dollarmath"]
myst_fence_as_directive = ["math"]
myst_heading_anchors = 3

autodoc_member_order, autodoc_typehints = "bysource", "none"
autodoc_inherit_docstrings = False
default_role = "code"
napoleon_use_param = napoleon_use_rtype = False

html_theme, html_title = "furo", f"rislab {release}"
html_math_renderer = "svg"
html_static_path, html_css_files = ["sphinx/manual.css"], ["manual.css"]
html_copy_source = html_show_copyright = False
