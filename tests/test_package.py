import re
from pathlib import Path

import nbclient
import nbformat
import pytest

import hcm_pymc as hcm
from models import optima_iclv

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def test_optima_has_its_rows_and_derived_columns(optima):
    assert optima["Choice"].value_counts().sum() == 1899
    assert not ((optima["Choice"] == 1) & (optima["car_available"] == 0)).any()
    derived = ["male", "high_education", "season_ticket", "time_pt", "cost_car", "distance"]
    assert optima.loc[0, derived].tolist() == pytest.approx([1, 1, 1, 85 / 60, 0.454, 3])


@pytest.mark.slow
@pytest.mark.promise
def test_the_case_study_prints_its_table_and_writes_its_figure(tmp_path, capsys):
    optima_iclv.main(tmp_path / "check.png")
    printed = capsys.readouterr().out
    assert "NOT CONVERGED" not in printed
    assert re.search(r"Choice_coef\[car_lover@car\] +0\.8\d+ +0\.1\d+ +0\.7\d+ +0\.1\d+\n", printed)
    assert (tmp_path / "check.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(x, id=x.name, marks=[pytest.mark.extended] * (x.name != "README.md"))
        for x in PAGES
    ],
)
def test_the_examples_of_the_manual_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text, names = page.read_text(encoding="utf-8"), {}
    for example in re.findall(r"```python\n(.*?)```", text, re.DOTALL):
        exec(example, names)
    assert all(value.converged for value in names.values() if isinstance(value, hcm.Fit))
    for link in re.findall(r"\]\((?!http)([^)#]+)", text):
        assert (page.parent / link).exists(), link


@pytest.mark.notebook
@pytest.mark.parametrize("path", sorted((ROOT / "notebooks").glob("*.ipynb")), ids=lambda p: p.name)
def test_a_notebook_still_gives_the_outputs_that_it_shows(path):
    def tables(notebook):
        outputs = (output for cell in notebook.cells for output in cell.get("outputs", ()))
        return [x.data["text/plain"].split() for x in outputs if x.output_type == "execute_result"]

    notebook = nbformat.read(path, as_version=4)
    shown = tables(notebook)
    assert shown and tables(nbclient.execute(notebook)) == shown
