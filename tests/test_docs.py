"""The manual's examples and the notebooks run, and the package is as the manual says."""

import re
import subprocess
import sys

import difftune_mpc as dm
import pages
import pytest
from pages import PAGES, ROOT

NUMBER = r"-?\d+\.?\d*(?:e-?\d+)?"
MODULES = [dm, dm.systems, dm.specs, dm.scenarios, dm.trajectories, dm.plots, dm.rotorpy]


def words_and_numbers(text):
    return re.sub(NUMBER, "#", text).split(), [float(n) for n in re.findall(NUMBER, text)]


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(p, id=p.name, marks=[pytest.mark.heavy] * ("import torch" in p.read_text()))
        for p in PAGES
        if "```python" in p.read_text()
    ],
)
def test_a_pages_examples_print_what_it_shows(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    blocks = list(pages.run(page))
    assert len(blocks) == page.read_text().count("```python")
    for block, printed in blocks:
        if (shown := block["shown"]) is None:
            continue
        # Many weights do about as well, and which are found depends on the processor's rounding.
        if "dm.tune(" in block["code"]:
            shown, printed = (text.splitlines()[0] for text in (shown, printed))
        (words, numbers), wanted = words_and_numbers(printed), words_and_numbers(shown)
        assert words == wanted[0]
        assert numbers == pytest.approx(wanted[1], rel=0.1)


def test_links_lead_to_files():
    for page in PAGES:
        for target in re.findall(r"\]\(([^):#]+)[)#]", page.read_text()):
            assert (page.parent / target).exists(), f"{page.name}: {target}"


def test_the_reference_has_every_public_name():
    reference = (ROOT / "docs/reference.md").read_text()
    assert not [name for module in MODULES for name in module.__all__ if name not in reference]


def test_the_site_draws_on_every_public_docstring():
    drawn = re.findall(r"^::: (\S+)", (ROOT / "docs/api.md").read_text(), re.M)
    assert {f"difftune_mpc.{name}" for name in dm.__all__ if name[0] != "_"} <= set(drawn)
    public = [getattr(module, name) for module in MODULES for name in module.__all__]
    assert not [each for each in public if not each.__doc__]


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
