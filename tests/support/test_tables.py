import shutil
import subprocess

import pytest

from rocjax.support.tables import Cell, Table, interval_cell

NAMES = ["a_b & 5% #1 {x} $y$", r"\input{none} ^~ <|>", "[1] --x", "*é ß α 验 ≥ -1.5", "wordy " * 9]
TABLE = Table(
    ["name_", *(f"Bo{2**i}†" for i in range(14))],
    [[name, *[Cell("-0.125", "-0.250 to +0.500", strong=True)] * 13, None] for name in NAMES * 4],
    "A caption\n\\undefined",
)


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="there is no pdflatex on PATH")
@pytest.mark.parametrize("preamble", ["", r"\usepackage{booktabs}"])
def test_a_table_compiles_fits_the_page_and_keeps_its_text(tmp_path, preamble):
    (tmp_path / "table.tex").write_text(TABLE.latex(), encoding="ascii")
    body = r"\textwidth=5.5in\begin{document}\input{table}\end{document}"
    document = r"\documentclass{article}" + preamble + body
    (tmp_path / "main.tex").write_text(document)
    command = ["pdflatex", "-interaction=nonstopmode", "-no-shell-escape", "main.tex"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, errors="replace")
    assert done.returncode == 0 and "Overfull" not in done.stdout, done.stdout
    if shutil.which("pdftotext"):
        text = subprocess.check_output(["pdftotext", "main.pdf", "-"], cwd=tmp_path, text=True)
        for part in ("& 5% #1 {x} $y$", r"\input{none}", "<|>", "[1] --x", "[U+9A8C]", "Bo8192"):
            assert part in text


def test_a_notebook_s_table_holds_no_markup_of_the_user_s():
    page = Table(["<i>"], [[Cell("<b>", "<u>")]], "<s>").html()
    assert not any(tag in page for tag in ("<i>", "<b>", "<u>", "<s>")) and "&lt;u&gt;" in page


def test_markdown_keeps_its_columns_and_the_user_s_text():
    rows = [["a|b\n*c* <i>", interval_cell(0.5, 0.4, 0.6, strong=True)], ["[x](y)", None]]
    assert Table(["name", "Bo2"], rows).markdown().splitlines() == [
        "| name | Bo2 |",
        "| --- | ---: |",
        r"| a\|b \*c\* \<i\> | **0.500** (0.400 to 0.600) |",
        r"| \[x\](y) | – |",
    ]


def test_a_group_is_named_once_above_its_rows():
    rows = [[level, 7, name, 0.5] for level in ("a_1", "b") for name in ("x", "y")]
    text = Table(["level", "queries", "verifier", "Bo2"], rows, "", (0, 2), 2).latex()
    assert text.count(r"level: a\_1, queries: 7") == 1 and text.count("\nx & 0.500") == 2


def test_prose_wraps_more_narrowly_before_a_table_is_split():
    header = ["budget in responses", "rule", "verifier", "mean cost", "accuracy", "over Best-of-N"]
    values = [2.0, interval_cell(0.5, 0.4, 0.6), interval_cell(0.02, 0.01, 0.03, "+.3f")]
    rule = "early-stopping combined vote (alpha 0.47, threshold 16.3594, cap 64)"
    text = Table(header, [[2, rule, "served_ngram", *values]], prose=(1, 2)).latex()
    assert text.count(r"\begin{tabular}") == 1 and all(word in text for word in rule.split())
