import csme

project = "csme"
author = "the csme developers"
release = csme.__version__

# The source is the whole checkout, so that the README and the notebooks keep their relative links.
root_doc = "docs/index"
include_patterns = ["README.md", "docs/*.md", "docs/*.rst", "examples/*.ipynb"]
extensions = ["myst_nb", "numpydoc", "sphinx.ext.autodoc"]
html_theme = "furo"
html_title = f"csme {release}"
html_show_copyright = False
html_static_path = ["static"]
html_css_files = ["manual.css"]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
nb_execution_mode = "off"
default_role = "literal"
autodoc_member_order = "bysource"
autodoc_typehints = "none"
numpydoc_show_class_members = False
