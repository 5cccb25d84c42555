"""The manual's examples and the notebooks run, and the package is as the manual says."""

import re
import subprocess
import sys
from pathlib import Path

import difftune_mpc as dm
import matplotlib.pyplot as plt
import pytest

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(p, id=p.name, marks=[pytest.mark.heavy] * ("import torch" in p.read_text()))
        for p in PAGES
        if "```python" in p.read_text()
    ],
)
def test_a_pages_examples_run_in_order(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "example"}
    for block in re.findall(r"^```python\n(.*?)^```", page.read_text(), re.S | re.M):
        exec(compile(block, str(page), "exec"), names)
    plt.close("all")
    assert "dm" in names


def test_links_lead_to_files():
    for page in PAGES:
        for target in re.findall(r"\]\(([^):#]+)[)#]", page.read_text()):
            assert (page.parent / target).exists(), f"{page.name}: {target}"


def test_the_reference_has_every_public_name():
    reference = (ROOT / "docs/reference.md").read_text()
    modules = [dm, dm.systems, dm.specs, dm.scenarios, dm.trajectories, dm.plots, dm.rotorpy]
    assert not [name for module in modules for name in module.__all__ if name not in reference]


@pytest.mark.heavy
@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda p: p.stem)
def test_a_notebook_runs_and_draws(path, monkeypatch):
    import nbformat
    from nbclient import NotebookClient

    monkeypatch.delenv("MPLBACKEND")
    notebook = nbformat.read(path, as_version=4)
    NotebookClient(notebook, timeout=1200, resources={"metadata": {"path": path.parent}}).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)


def python(script):
    return subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)


def test_importing_loads_no_heavy_package():
    loaded = python("import sys, difftune_mpc; print(*sys.modules)").stdout.split()
    assert "difftune_mpc._core" in loaded
    assert not {"matplotlib", "scipy", "joblib", "tqdm", "torch", "jax", "casadi", "rotorpy"} & set(
        loaded
    )


@pytest.mark.parametrize("extra", ["rotorpy", "torch", "jax"])
def test_a_missing_extra_names_the_install_command(extra):
    failed = python(
        f"import sys, difftune_mpc; sys.modules['{extra}'] = None; difftune_mpc.{extra}"
    )
    assert f'pip install ".[{extra}]"' in failed.stderr


def test_results_show_as_tables(mpc, task):
    result = dm.tune(mpc, task, episodes=2, progress=False)
    for shown in (mpc, result, result.runs[0], dm.check_gradient(mpc, task)):
        assert "<td>Q[heading]</td>" in shown._repr_html_()
