"""`dgtime paper`, against tables that were computed independently of dgtime."""

import csv
from importlib import resources

import pytest

from dgtime.cli.main import main

KEYS = ["experiment", "table", "r", "m", "sigma", "J", "norm", "published"]
MEASURES = ["against_ritz", "against_exact"]


def read(path):
    return list(csv.DictReader(path.read_text().splitlines()))


def expected_rows(table=None):
    rows = read(resources.files("dgtime.analysis") / "paper_tables.csv")
    return [row for row in rows if table in (None, int(row["table"]))]


def assert_agree(rows, expected):
    assert list(rows[0]) == KEYS + MEASURES
    for row, reference in zip(rows, expected, strict=True):
        assert [row[key] for key in KEYS] == [reference[key] for key in KEYS]
        for measure in MEASURES:
            assert float(row[measure]) == pytest.approx(float(reference[measure]), rel=1e-3), row


def test_all_seven_tables_are_reproduced(tmp_path, capsys):
    assert main(["paper", "--out", str(tmp_path)]) == 0
    rows = read(tmp_path / "paper.csv")
    assert len(rows) == 130
    assert_agree(rows, expected_rows())

    rounded = [float(f"{float(row['against_ritz']):.2e}") for row in rows]
    published = [float(row["published"]) for row in rows]
    assert sum(ours == theirs for ours, theirs in zip(rounded, published, strict=True)) >= 126
    assert [float(row["against_ritz"]) for row in rows] == pytest.approx(published, rel=0.011)

    printed = [line.split() for line in capsys.readouterr().out.splitlines()]
    assert [words[1] for words in printed if words[:1] == ["Table"]] == list("1234567")
    assert ["256", "2.30e-08", "2.10", "2.324e-08", "2.09", "3.186e-08", "1.67"] in printed
    assert (tmp_path / "paper.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parallel(2)
def test_one_table_on_two_ranks(shared_path):
    assert main(["paper", "--table", "5", "--out", str(shared_path)]) == 0
    assert_agree(read(shared_path / "paper.csv"), expected_rows(5))


def test_a_file_of_the_users_is_not_overwritten(tmp_path, capsys):
    (tmp_path / "paper.csv").write_text("mine")
    assert main(["paper", "--out", str(tmp_path)]) == 2
    assert "paper.csv is in the way" in capsys.readouterr().err
    assert (tmp_path / "paper.csv").read_text() == "mine"
