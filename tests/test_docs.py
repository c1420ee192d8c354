"""Every example, and every snippet in the manual and in the docstrings, runs. Select these with `-m docs`.

A page's `python` blocks run as one script, after its `sh` blocks' `gpuvem` commands. A block that follows the
comment `<!-- not run: reason -->` needs what a test cannot have; its Python must still compile.
"""

import doctest
import importlib
import pkgutil
import re
import shlex
import shutil
import subprocess
import sys
from functools import partial

import pytest

import gpuvem
from tests.helpers import DATA, ROOT, command
from tests.ranks.launch import mpiexec

pytestmark = [pytest.mark.host, pytest.mark.docs]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def run_python(script, folder):
    result = subprocess.run([sys.executable, script], cwd=folder, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr


@pytest.mark.parametrize("example", sorted((ROOT / "examples").glob("*.py")), ids=lambda path: path.name)
def test_example(example, tmp_path):
    run_python(example, tmp_path)


@pytest.mark.parametrize("page", PAGES, ids=lambda path: path.name)
def test_page(page, tmp_path):
    text, script = page.read_text(encoding="utf-8"), []
    for target in re.findall(r"\]\((?!\w+://)([^)#]+)", text):
        assert (page.parent / target).exists(), target
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    shutil.copy(DATA / "meshes" / "plate4.msh", tmp_path / "plate.msh")
    for skipped, language, code in re.findall(r"(?ms)^(<!-- not run:[^\n]*\n)?```(\w*)\n(.*?)^```", text):
        if language == "python":
            compile(code, page.name, "exec")
            script += [] if skipped else [code]
        elif language == "sh" and not skipped:
            for n_ranks, line in re.findall(r"(?m)(?:^|&& )(?:mpiexec -n (\d+) )?gpuvem ([^#\n]*)", code):
                run = partial(mpiexec, n_ranks, "-m", "gpuvem") if n_ranks else command
                result = run(*shlex.split(line), cwd=tmp_path)
                # The doctor's exit status says whether an installed CuPy works, which depends on the machine.
                assert result.returncode == 0 or (line == "doctor" and not result.stderr), (line, result.stderr)
    (tmp_path / "page.py").write_text("\n".join(script), encoding="utf-8")
    run_python(tmp_path / "page.py", tmp_path)


def test_the_citation_and_the_changelog_name_this_version():
    assert f"\nversion: {gpuvem.__version__}\n" in (ROOT / "CITATION.cff").read_text(encoding="utf-8")
    assert f"\n## {gpuvem.__version__}\n" in (ROOT / "CHANGELOG.md").read_text(encoding="utf-8")


def test_docstrings():
    names = [module.name for module in pkgutil.walk_packages(gpuvem.__path__, "gpuvem.")]
    results = [
        doctest.testmod(importlib.import_module(name)) for name in names if not name.startswith("gpuvem.backend.device")
    ]
    assert sum(result.attempted for result in results) > 0 == sum(result.failed for result in results)
