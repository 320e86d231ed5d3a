"""Each spelling of a table gives the same numbers, or a message with the line and the remedy."""

import datetime

import numpy as np
import openpyxl
import pytest

from dgtime.datafiles import read_data, table
from dgtime.errors import InputError

TIMES, VALUES = [0.5, 2, 1200], [-0.125, 1234.5, 3]
ROWS = "0.5,-0.125\n2,1234.5\n1200,3\n"

SPELLINGS = {
    "plain": "t,c\n" + ROWS,
    "Windows": "\ufefft,c\r\n" + ROWS.replace("\n", "\r\n") + "\x1a",
    "old Mac": "t,c\r" + ROWS.replace("\n", "\r"),
    "decimal commas": "t;c\n0,5;-0,125\n2;1234,5\n1200;3\n",
    "thousands points": "t;c\n0,5;-0,125\n2;1.234,5\n1.200;3\n",
    "thousands spaces": "t;c\n0,5;−0,125\n2;1\u00a0234,5\n1\u202f200;3\n",
    "thousands commas": 't,c\n0.5,-0.125\n2,"1,234.5"\n"1,200",3\n',
    "quoted decimal commas": '"t","c"\n"0,5","-0,125"\n"2","1234,5"\n"1200","3"\n',
    "tabs and decimal commas": "t\tc\n0,5\t-0,125\n2\t1234,5\n1200\t3\n",
    "tabs that align": "t\t\tc\n0.5\t\t-0.125\n2\t\t1234.5\n1200\t3\n",
    "spaces and decimal commas": "t c\n0,5 -0,125\n2 1234,5\n1200 3\n",
    "Fortran": "   t    c\n  5.0D-01 -1.25E-1\n  2. 1.2345d3 # odd\n +1.2E+03 3\n",
    "commented header": "# run 3, 20 °C\n# t (s), c\n0.5 -0.125\n2 1234.5\n1200 3",
    "units after spaces": "t (s) c (mg/L)\n0.5 -0.125\n2 1234.5\n1200 3",
    "Markdown": "| t | c |\n|---|---|\n| 0.5 | -0.125 |\n| 2 | 1234.5 |\n| 1200 | 3 |\n",
    "title and units": "Run 7 of 2024\nGain,2.5\n\nt,c\n(s),(mg/L)\n" + ROWS,
    "title just above": "Run 7,\nt,c\n" + ROWS,
    "groups": "clock,probe\nt,c\n" + ROWS,
    "header of two lines": '"t\n(s)",c\n' + ROWS,
    "footer": "t,c\n" + ROWS + ",\nMean,412.5\nn = 3\n\n992.3\n",
    "gaps": "t,c,\n0.5,-0.125,\n0.7,\n\n#N/A,4\n# paused\n1,n/a\n2,1234.5,odd\n1200,3\n1300,NaN\n",
    "labels": "id,t,c\nA 1,0.5,-0.125\nA 2,2,1234.5\nA 3,1200,3\nmean,400.8,412.5\n",
    "numbered replicates": "t,c,2,3\n0.5,-0.125,1,1\n2,1234.5,1,1\n1200,3,1,1\n",
    "separator line": "sep=;\nT ;C \n0.5;-0.125\n2;1234.5\n1200;3\n",
    "sentences": "2024 run 12\nt c\n0.5 -0.125\n2 1234.5\n1200 3\n3 rows of 2 columns\n",
    "padded text": "Probe A\0\0\0\nt,c\0\n" + ROWS,
    "prose": "Lines 4 to 6\n b1 = 500 250\nData:  t  c\n0.5 -0.125\n2 1234.5\n1200 3\n",
}


def read(tmp_path, text, encoding="utf-8", **options):
    (tmp_path / "d.csv").write_bytes(text.encode(encoding))
    return read_data(tmp_path / "d.csv", **options)


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_every_spelling_gives_the_same_numbers(tmp_path, spelling):
    times, values, _ = read(tmp_path, SPELLINGS[spelling]).series("t", "c")
    assert (times.tolist(), values.tolist()) == (TIMES, VALUES)


@pytest.mark.parametrize(
    ("encoding", "name"),
    [
        ("utf-16", "µg"),
        ("utf-16-be", "µg"),
        ("cp1252", "µg"),
        ("cp1251", "доля"),
        ("cp932", "濃度"),
    ],
)
def test_a_header_is_found_in_any_usual_encoding(tmp_path, encoding, name):
    assert read(tmp_path, f"t,{name}\n{ROWS}", encoding).column(name).tolist() == VALUES


def test_the_first_row_is_data_if_there_is_no_header(tmp_path):
    data = read(tmp_path, ROWS)
    assert data.series()[0].tolist() == TIMES
    assert data.summary == "d.csv: 3 rows of 2 columns in lines 1 to 3; no header"


@pytest.mark.parametrize(
    ("header", "row"),
    [
        (",t,c", "{0},{2},{3}"),
        ('"","t","c"', '"{1}",{2},{3}'),
        ('"t" "c"', '"{1}" {2} {3}'),
        ('"t"\t"c"', '"{1}"\t{2}\t{3}'),
        ("     t   c", "{0}  {2}  {3}"),
        ("No.;Time (h);c", "{1};{2};{3}"),
    ],
    ids=["pandas", "write.csv", "write.table", "write.table with tabs", "printed", "named"],
)
def test_row_numbers_are_not_taken_for_times(tmp_path, header, row):
    rows = [row.format(n, n + 1, TIMES[n], VALUES[n]) for n in range(3)]
    data = read(tmp_path, "\n".join([header, *rows]))
    assert [part.tolist() for part in data.series()[:2]] == [TIMES, VALUES]
    assert data.column("c").tolist() == VALUES


@pytest.mark.parametrize("header", ["", "day,a,b\n"])
def test_times_may_be_1_2_3(tmp_path, header):
    assert read(tmp_path, f"{header}1,5,9\n2,6,8\n3,7,7\n").series()[0].tolist() == [1, 2, 3]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (",a,b\n1,5,9\n2,6,8\n", "line 2: column 1 may hold the times, or only count"),
        ("0,1,2,4,8\n5,4,3,2,1\n", "line 1: the times seem to run along"),
        ("t,0,1,2\nc,5,4,3\n", 'line 1: column 1 holds "t", and no number'),
    ],
)
def test_doubtful_columns_must_be_chosen(tmp_path, text, message):
    data = read(tmp_path, text)
    with pytest.raises(InputError, match=message):
        data.series()
    assert len(data.series(2, 3)[0]) == 2


def test_the_summary_says_what_was_skipped(tmp_path):
    data = read(tmp_path, f"Title\n\nBy hand\nt,c\ns,mM\n{ROWS}end\n")
    assert data.headers == ["t (s)", "c (mM)"]
    assert data.summary.endswith("lines 6 to 8; header in lines 4 to 5; skipped lines 1 to 3, 9")


def test_a_blank_cell_between_tabs_keeps_its_column(tmp_path):
    data = read(tmp_path, "t\ta\tb\n1\t\t5\n2\t6\n")
    np.testing.assert_array_equal(data.column("b"), [5, np.nan])


def test_rows_choose_one_of_two_tables(tmp_path):
    text = f"t,c\n7,8\n9,10\n\nt,d\n{ROWS}"
    with pytest.raises(InputError, match=r"line 5 is text.*rows = \[6, 8\]"):
        read(tmp_path, text)
    assert read(tmp_path, text, rows=[6, 8]).column("d").tolist() == VALUES
    assert read(tmp_path, text, rows=[7, 8]).column("d").tolist() == VALUES[1:]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "is empty"),
        ("t,c0\n", "no line has two numbers"),
        ("t\tc\n1\t5\t9\n2\t6\t8\n", "line 1 has 2 headers for 3 columns"),
        ("t,c\n1,2\n2,ND\n3,4\n", 'line 3: column "c" holds "ND"'),
        ("t,c\n1,2\n2,3\n3,<0.1\n", 'line 4: column "c" holds "<0.1"'),
        ("t,c\nca. 1,2\n2,3\n3,4\n", 'line 2: column "t" holds "ca. 1"'),
        ("t,c\ninf,2\n2,3\n", "line 2.*not a finite number"),
        ("t,c\n1,2\n2,1e999\n", "line 3.*not a finite number"),
        ("t,c\n1 s,2\n2 s,3\n", 'line 3 holds "2 s".*unit in the header'),
        ("t,c\n12:00:01,2\n12:00:02,3\n", "clock time"),
        ("t\tc\n1\t1,234\n2\t2,345\n", "line 2.*may be 1.234 or 1234"),
        ("t;c\n0,5;1.234\n2;2.345\n", "line 2.*may be 1.234 or 1234"),
        ("t,c\n0,5,1,25\n1,5,2,5\n", "line 2 has 4 cells.*semicolons"),
        ("1,5\n2,5,25\n3,6\n", "line 2 has 3 cells"),
        ("t,c\n0.5,2\n1,1,234.5\n2,3\n", "line 3 has 3 cells"),
        ("t c d\n1 2 3\n2   4\n3 4 5\n", "line 3 has 2 cells.*nan"),
        ("t,c,c\n1,2,3\n", "columns 2, 3 are all called"),
        ("t,conc\n1,2\n", 'no column "c".*1 "t", 2 "conc"'),
        ("t,c,d\n1,,2\n", "no line has numbers in both"),
        ("t,c\n1,\0\0,2", "not text"),
        ("PK\x03\x04 cut short", "damaged"),
        ("1," * 60_000, "line 1 has more than"),
    ],
    ids=lambda value: value[:20],
)
def test_what_is_ambiguous_is_refused_with_its_cause(tmp_path, text, message):
    with pytest.raises(InputError, match=f"^d.csv.*{message}"):
        read(tmp_path, text).series("t", "c")


def test_a_missing_or_huge_file_is_refused(tmp_path, monkeypatch):
    read(tmp_path, ROWS)
    with pytest.raises(InputError, match=r'no such file.*Did you mean "d\.csv"'):
        read_data(tmp_path / "D.CSV")
    monkeypatch.setattr(table, "MAX_BYTES", 10)
    with pytest.raises(InputError, match="larger than"):
        read_data(tmp_path / "d.csv")


@pytest.fixture
def workbook(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Notes only"])
    sheet = book.create_sheet("Release")
    for row in [["Experiment 3"], [None, "Time", "Released"], [None, 0.5, -0.125, 1]]:
        sheet.append(row)
    for row in [[None, 2, "1234,5", 2], [None, 1200, 3, 3], [], [None, "Loaded"], [None, 992.3]]:
        sheet.append(row)
    sheet.merge_cells("A1:D1")
    sheet.merge_cells("C2:D2")
    sheet["E4"], sheet["F4"] = "=C4*2", datetime.time(12, 30)
    book.save(tmp_path / "d.xlsx")
    return book, tmp_path / "d.xlsx"


def test_a_workbook_with_merged_headers_and_a_footer(workbook):
    data = read_data(workbook[1])
    assert [part.tolist() for part in data.series()] == [TIMES, VALUES, [3, 4, 5]]
    assert data.matches("released") == [3, 4]
    for column, message in [(5, "save it again"), (6, "clock time")]:
        with pytest.raises(InputError, match=f'sheet "Release", line 4.*{message}'):
            data.column(column)


def test_a_choice_of_sheets_is_not_made_in_silence(workbook):
    book, path = workbook
    book.create_sheet("Repeat").append([7, 8])
    book.save(path)
    with pytest.warns(UserWarning, match='"Release", "Repeat"'):
        read_data(path)
    assert read_data(path, "repeat").column(2) == read_data(path, 3).column(2) == [8]
    with pytest.raises(InputError, match='The sheets are "Sheet", "Release", "Repeat"'):
        read_data(path, "Data")
