"""Tables that compare methods: their numbers against SciPy, and their LaTeX."""

import re
import shutil

import numpy as np
import pytest
from scipy import stats
from support import process

from bosw_lightning.core.estimates import Column, difference, differences_grid, estimates_grid
from bosw_lightning.core.tables import Grid, write_tables

SEEDS = np.array([28.6, 28.9, 29.2])
NAMES = ["100% & more", "a|b_c", "`x` ''y'' \"z\"", "!`,,--", "*[1]", r"\input{x}"]


def grid_of(*lines, better="lower"):
    samples = {(str(row),): [dict(enumerate(values))] for row, values in enumerate(lines)}
    return estimates_grid(["method"], [Column("W₂", better)], samples, "Scores")


def test_the_interval_is_scipys():
    first, second = np.random.default_rng(0).random((2, 7))
    mean, margin = difference(dict(enumerate(first)), dict(enumerate(second)) | {9: 5.0})
    assert (mean - margin, mean + margin) == pytest.approx(stats.ttest_rel(first, second).confidence_interval())


def test_bold_is_for_a_win_or_for_all_that_tie_with_it():
    wobble = np.array([0.02, -0.03, 0.02])
    assert not grid_of(SEEDS, SEEDS + wobble, SEEDS - wobble).best
    assert not grid_of([1.0], [2.0]).best
    assert grid_of(SEEDS, SEEDS + wobble, SEEDS + 0.2).best == {(0, 1), (1, 1)}
    assert grid_of(SEEDS, SEEDS + wobble, SEEDS + 0.2, better="higher").best == {(2, 1)}


def test_a_column_has_one_number_of_decimals_from_its_uncertainty():
    assert [row[1] for row in grid_of(2 * SEEDS, 0.2 * SEEDS[::-1] + [0.4, 0, -0.4]).rows] == [
        "57.8 ± 0.6",
        "5.8 ± 0.5",
    ]
    assert grid_of(SEEDS / 1000).rows[0][1] in ("0.0289 ± 0.0003", "0.02890 ± 0.00030")


def test_differences_are_paired_by_seed():
    lines = {"sw": [dict(enumerate(SEEDS))], "mine": [{2: 28.2, 1: 27.8, 0: 27.7}]}
    grid = differences_grid("selector", [Column("W₂", scale=10)], lines, "sw", "")
    assert grid.rows == [["mine", "−10.0 ± 2.5"]] and grid.best == {(0, 1)}


def test_names_stay_text():
    grid = Grid(["name"], [[name] for name in NAMES])
    assert "| a\\|b_c |" in grid.markdown() and "\\`x\\`" in grid.markdown()
    assert not re.search(r"`|''|\"|,,|--|\\input", grid.latex())


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="no TeX is installed")
def test_wide_and_long_tables_compile_and_fit_their_pages(tmp_path):
    wide = Grid(["method", *(f"class {n}" for n in range(55))], [[name, *["12.34 ± 0.56"] * 55] for name in NAMES])
    long = Grid(["class", "CD-ℓ₁ ↓"], [[NAMES[n % 6], "−1.0"] for n in range(165)], groups=["", "epoch 1"])
    write_tables(tmp_path / "table.tex", [wide, long], NAMES)
    document = r"\documentclass{article}\usepackage{booktabs,graphicx}\begin{document}\input{table}\end{document}"
    (tmp_path / "paper.tex").write_text(document)
    said = process("pdflatex", "-interaction=nonstopmode", "paper.tex").out
    assert "Overfull" not in said and "too large" not in said
