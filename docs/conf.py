"""The manual as a site: `sphinx-build -W docs site`, with the extra [docs]."""

import re
import shutil
import tempfile
from pathlib import Path

import gpuvem

ROOT = Path(__file__).parents[1]

project, author, release = "gpuvem", "The gpuvem developers", gpuvem.__version__
project_copyright = f"2026, {author}"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx_gallery.gen_gallery"]
html_theme = "furo"
html_title = f"gpuvem {release}"
default_role = "code"
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
autodoc_typehints = "none"  # the docstrings give them in the field's words
autodoc_member_order = "bysource"
autodoc_default_options = {"members": True, "undoc-members": True, "inherited-members": "Exception"}
napoleon_use_ivar = True
napoleon_use_param = napoleon_use_rtype = False  # or Sphinx would look for a class in each word of a type

# The examples write files beside themselves, so copies run.
_examples = shutil.copytree(ROOT / "examples", Path(tempfile.mkdtemp()) / "examples")
sphinx_gallery_conf = {
    "examples_dirs": str(_examples),
    "gallery_dirs": "gallery",
    "filename_pattern": "",
    "within_subsection_order": "NumberOfCodeLinesSortKey",
    "capture_repr": (),
    "write_computation_times": False,
    "abort_on_example_error": True,
}

#: Pages that begin with a file from the top of the repository.
_OPENINGS = {"index": "README.md", "changelog": "CHANGELOG.md"}
#: From the links that work in the repository to those that work on the site.
_LINKS = {
    r"docs/": "",
    r"(\.\./)?examples(?=\))": "gallery/index.rst",
    r"(\.\./)?examples/(\w+)\.py": r"gallery/\2.rst",
    r"(\.\./)?CHANGELOG\.md": "changelog.md",
    r"(LICENSE|CITATION\.cff)": r"../\1",
}


def _for_the_site(app, name, source):
    if name in _OPENINGS:
        source[0] = (ROOT / _OPENINGS[name]).read_text(encoding="utf-8") + "\n" + source[0]
    for old, new in _LINKS.items():
        source[0] = re.sub(rf"\]\({old}", f"]({new}", source[0])


def setup(app):
    app.connect("source-read", _for_the_site)
    app.connect("build-finished", lambda app, error: shutil.rmtree(_examples.parent))
