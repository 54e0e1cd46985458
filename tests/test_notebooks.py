"""Every notebook runs on its own local cluster, draws plots, warns of nothing and leaves nothing behind."""

import sys
from pathlib import Path

import nbformat
import pytest
from jupyter_client import AsyncKernelManager
from jupyter_client.kernelspec import KernelSpecManager
from nbclient import NotebookClient

NOTEBOOKS = sorted((Path(__file__).parent.parent / "examples").glob("*.ipynb"))

# Runs before the last cell, which closes the client.
CLUSTER_CHECK = """
import psutil as _psutil
assert client.run_on_scheduler(lambda dask_scheduler: dask_scheduler.n_tasks) > 0, "the cluster did no work"
_family = [_psutil.Process(), *_psutil.Process().children(recursive=True)]
_open = {c.laddr for p in _family for c in p.net_connections() if c.status == "LISTEN"}
assert {ip for ip, _ in _open} == {"127.0.0.1"} and 8787 not in {port for _, port in _open}, _open
"""


def run(path, folder):
    """The executed notebook. The kernel is this interpreter, whatever kernels the user has installed."""
    notebook = nbformat.read(path, as_version=4)
    notebook.cells.insert(-1, nbformat.v4.new_code_cell(CLUSTER_CHECK))
    manager = AsyncKernelManager(kernel_spec_manager=KernelSpecManager(kernel_dirs=[]))
    runner = NotebookClient(notebook, km=manager, timeout=300, resources={"metadata": {"path": str(folder)}})
    return runner.execute(cleanup_kc=True)


def test_there_is_a_notebook_for_each_use():
    uses = {"adaptive_rounds", "compression", "density", "geometry", "protocols", "tensors"}
    assert uses <= {path.stem for path in NOTEBOOKS}


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_notebook_is_stored_without_outputs(path):
    notebook = nbformat.read(path, as_version=4)
    nbformat.validate(notebook)
    assert not any(cell.get("outputs") for cell in notebook.cells)


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_notebook_runs_and_plots(path, tmp_path, monkeypatch):
    monkeypatch.delenv("MPLBACKEND", raising=False)  # the kernel then draws inline
    monkeypatch.setenv("IPYTHONDIR", str(tmp_path / "ipython"))
    (folder := tmp_path / "work").mkdir()
    cells = [cell for cell in run(path, folder).cells if cell.cell_type == "code"]

    drawing = [cell for cell in cells if any(call in cell.source for call in (".plot", "plt.subplots"))]
    assert len(drawing) >= 2
    for cell in drawing:
        assert any("image/png" in output.get("data", {}) for output in cell.outputs), cell.source
    stderr = "".join(out.text for cell in cells for out in cell.outputs if out.get("name") == "stderr")
    sys.stderr.write(stderr)
    assert "Warning:" not in stderr  # Python's warnings; Dask's log depends on the machine's load
    assert list(folder.iterdir()) == []
