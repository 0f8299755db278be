"""The manual and the notebooks run as written, and the package keeps its shape."""

import ast
import re
from pathlib import Path

import nbformat
import numpy as np
import pytest
from helpers import ROOT, slow
from PIL import Image

import jaxcoexist as jc
from docs.site.pictures import BLOCK, FIGURES, PAGES, is_excerpt, pictures_of, run_examples, run_notebook

COSTLY = (
    "fitting.md",
    "derivatives.md",
    "command-line.md",
    "theory.md",
    "stages-and-space.md",
    "finite-populations.md",
)
NOTEBOOKS = sorted(ROOT.glob("notebooks/*.ipynb"))


def thumbnail(path):
    """Coarse enough that another version of Matplotlib draws the same."""
    return np.asarray(Image.open(path).convert("RGB").resize((24, 16), Image.Resampling.BOX)) / 255


@pytest.mark.parametrize(
    "page",
    [slow(page, when=page.name in COSTLY) for page in PAGES if BLOCK.search(page.read_text())],
    ids=lambda page: page.name,
)
def test_examples_run_and_give_what_the_page_shows(page, tmp_path):
    cure = "python docs/site/pictures.py brings the page up to date."
    for block, printed in run_examples(page, tmp_path):
        assert is_excerpt(block["shown"] or "", printed), f"It printed:\n{printed}\n{cure}"
    for picture in pictures_of(page, tmp_path):
        assert abs(thumbnail(picture) - thumbnail(FIGURES / picture.name)).mean() < 0.02, f"{picture.name}: {cure}"


@pytest.mark.slow
@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_notebooks_run_and_show_their_figures(path):
    def figures(notebook):
        return sum("image/png" in out.get("data", {}) for cell in notebook.cells for out in cell.get("outputs", []))

    assert figures(run_notebook(path)) == figures(nbformat.read(path, 4)) > 0


def test_links_lead_somewhere():
    for page in PAGES:
        for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text()):
            assert (page.parent / target).exists(), f"{page.name}: {target}"


def test_every_public_name_is_documented():
    manual = "".join(page.read_text() for page in PAGES)
    for module in (jc, jc.models, jc.env, jc.plot, jc.read, jc.theory):
        for name in module.__all__:
            assert getattr(module, name).__doc__
            assert re.search(rf"`(jc\.[\w.]*)?{name}\b", manual), name


def test_imports_point_one_way():
    layers = "_version _compat memory interrupts drafts status results declared numerics env contract engine"
    layers += " models theory grid analyses summaries export read fitting reports plot explorer cli __main__"
    rank = {name: k for k, name in enumerate(layers.split())}
    for file in ROOT.glob("jaxcoexist/**/*.py"):
        part = Path(file.relative_to(ROOT).parts[1]).stem
        for node in ast.walk(ast.parse(file.read_text())) if part != "__init__" else ():
            if isinstance(node, ast.ImportFrom) and node.module.startswith("jaxcoexist"):
                used = node.module.split(".")[1:2] or [alias.name for alias in node.names]
                assert all(rank[name] <= rank[part] for name in used), f"{file.name} imports {node.module}"
