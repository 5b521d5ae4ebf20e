"""Each notebook's cells run in order. They share this process, since a kernel would import torch again."""

from pathlib import Path

import matplotlib.pyplot as plt
import nbformat
import pytest
from lightning.pytorch.utilities.seed import isolate_rng

NOTEBOOKS = sorted((Path(__file__).parents[2] / "notebooks").glob("*.ipynb"))
ROWS = 150

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::odrl_torch.errors.ODRLWarning")]


@pytest.mark.usefixtures("empty_folder", "short_training")
@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_each_notebook_runs_at_a_small_size_and_draws(path, monkeypatch, request):
    if "rhc" in path.stem:
        monkeypatch.setenv("ODRL_DATA_DIR", str(request.getfixturevalue("data_dir")))
    notebook = nbformat.read(path, as_version=4)
    nbformat.validate(notebook)
    names = {"__name__": "notebook"}
    with isolate_rng():
        for cell in (cell for cell in notebook.cells if cell.cell_type == "code"):
            tags = cell.metadata.get("tags", ())
            if "encoder" in tags:
                request.getfixturevalue("text_encoder")
            exec(compile(cell.source, path.name, "exec"), names)
            if "parameters" in tags:
                names["ROWS"] = ROWS
    assert names["ROWS"] == ROWS
    figures = [plt.figure(number) for number in plt.get_fignums()]
    assert any(ax.has_data() for figure in figures for ax in figure.axes)
    for figure in figures:
        figure.draw_without_rendering()
