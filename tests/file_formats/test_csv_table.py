import numpy as np
import pytest

from qiskit_lowdeg import Snapshots
from tests.snapshots.examples import random_snapshots, sorted_shots

HEADER = "prep,meas,outcome,count\n"
ROWS = "Z+X-,ZY,01,2\nZ+X-,ZY,10,1\nY-Y+,XX,00,1\n"
CLEAN = HEADER + ROWS
EXPECTED = Snapshots(
    [[0, 2], [1, 1]], [[1, 0], [0, 1]], [[1, 2], [0, 0]], [[[1, 0], [1, 0], [0, 1]], [[0, 0]]]
)


@pytest.fixture
def read(tmp_path):
    def read(contents):
        path = tmp_path / "counts.csv"
        path.write_bytes(contents if isinstance(contents, bytes) else contents.encode())
        return Snapshots.from_csv(path)

    return read


MESSY = {
    "clean": CLEAN,
    **{
        encoding: f"Données à 20 °C\n{CLEAN}".encode(encoding)
        for encoding in ("utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252", "mac-roman")
    },
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "shift-jis": f"測定結果\n{CLEAN}".encode("shift-jis"),
    "legacy dash": CLEAN.replace("-", "–").encode("cp1252"),
    "minus sign": CLEAN.replace("-", "−"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "no last newline": CLEAN.strip(),
    "semicolons": "sep=;\n" + CLEAN.replace(",", ";"),
    "bars": CLEAN.replace(",", "|"),
    "tabs": CLEAN.replace(",", "\t"),
    "aligned": "# " + CLEAN.replace(",", "   "),
    "upper case": CLEAN.upper(),
    "lower case": CLEAN.lower(),
    "spaces": CLEAN.replace(",", " ,\u00a0").replace("Z+", " Z+ "),
    "quoted": "".join('"' + line.replace(",", '", "') + '" \n' for line in CLEAN.splitlines()),
    "title": f'Run 7; 5" wafer, cold,,\nthe prep meas outcome count table\n,,,\n{CLEAN}',
    "empty rows": CLEAN.replace("\n", "\n\n,,,\n  \n"),
    "comments and total": CLEAN + '# it is 5", "cold\nTotal,,,4\n',
    "trailing delimiters": CLEAN.replace("\n", ",,\n"),
    "columns": ",Count,note,outcome,meas,prep,design\n"
    '0,2,"a, b\nc",01,ZY,Z+X-,A\n1,1,,10,ZY,Z+X-,A\n2,1,=1+1,00,XX,Y-Y+\n',
    "repeated rows": HEADER + "Z+X-,ZY,10,1\nY-Y+,XX,00,1\nZ+X-,ZY,01,1\nZ+X-,ZY,01,1\n",
    "joined files": HEADER
    + "Z+X-,ZY,01,2\n\ufeffcount,prep,meas,outcome\n1,Z+X-,ZY,10\n1,Y-Y+,XX,00\n",
    "dropped zeros": CLEAN.replace(",01,", ",1,").replace(",00,", ",0,"),
    "floats": HEADER + "Z+X-,ZY,1.0,2.0\nZ+X-,ZY,10.0,1.000000e+00\nY-Y+,XX,0.0,1.00\n",
    "kept as text": HEADER + 'Z+X-,ZY,="01",2\nZ+X-,ZY,\'10,1\nY-Y+,XX,0b00,1\n',
    "qiskit keys": HEADER + "Z+X-,ZY,0 1,2\nZ+X-,ZY,0x2,1\nY-Y+,XX,0x0,1\n",
    "zero counts": CLEAN + "Y-Y+,XX,11,0\nX+X+,XX,00,0\n",
}


@pytest.mark.filterwarnings("ignore:.*the column 'note' varies")
@pytest.mark.parametrize("form", MESSY)
def test_files_as_people_save_them(read, form):
    assert read(MESSY[form]) == EXPECTED


@pytest.mark.parametrize("count", ["1 234", "1'234", '"1,234.00"', '"1.234,0"', "1.234e3", "+1234"])
def test_counts_with_one_meaning(read, count):
    assert read(f"{HEADER}Z+,Z,0,{count}\n").shots.tolist() == [1234]


def test_two_separators_can_only_be_thousands(read):
    assert read(f'{HEADER}Z+,Z,0,"1,234,567"\n').shots.tolist() == [1234567]


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("Z+X-,ZY,1E+15,2", r"outcome '1E\+15' was turned into a rounded number"),
        ('Z+X-,ZY,"1,01E+15",2', "rounded number"),
        ("Z+X-,ZY,1.000,2", "formatted as a number"),
        ('Z+X-,ZY,01,"1,234"', "count '1,234' is ambiguous"),
        ("Z+X-,ZY,01,1,234", "count 1,234 is ambiguous"),
        ("Z+X-,ZY,01,1.000", "count '1.000' is ambiguous"),
        ("Z+X-,ZY,01,1.23E+05", "may be rounded"),
        ("Z+X-,ZY,01,0.25", "whole number"),
        ("Z+X-,ZY,01,-3", "whole number"),
        ("Z+X-,ZY,01,nan", "whole number"),
        ("Z+X-,ZY,01", "count cell is empty"),
        ("Z+X-,ZY,01,2,5", "5 cells"),
        (",ZY,01,2", "prep cell is empty"),
        ("#NAME?,ZY,01,2", "prep '#NAME.' must give"),
        ("Z+X-,ZY,,2", "outcome cell is empty"),
        ("Z+X-,ZY,3,2", "0s and 1s"),
        ("Z+X-,ZY,011,2", "3 bits, but there are 2 qubits"),
        ("ZX,ZY,01,2", "basis and a sign"),
        ("Z+X-,ZI,01,2", "one of X, Y and Z"),
        ("Z+X-,Z,01,2", "prep is for 2 qubits, but meas is for 1"),
        ("Z+,Z,0,2", "the rows above for 2"),
        ('Z+X-,ZY,01,"2', "never closed"),
    ],
)
def test_a_bad_row_is_named_with_its_cause(read, row, message):
    with pytest.raises(ValueError, match=f"counts.csv, line 7: .*{message}"):
        read(f"Title\n{CLEAN}\n{row}\n{ROWS}")


@pytest.mark.parametrize(
    ("contents", "message"),
    [
        ("", "no header"),
        (ROWS, "no header"),
        ("prep,meas,result,count\n" + ROWS, "header without outcome"),
        ("prep,meas,outcome,count,Count\n" + ROWS, "line 1: two columns stand for count"),
        (HEADER, "no rows"),
        (HEADER + "Z+Z+Z+,ZZZ,01,5\n", "only 2 of 3 bits"),
        (HEADER + "Z+,Z,0,0\n", "no shots"),
        (HEADER + f"Z+,Z,0,{10**20}\n", "past the limit"),
        ("prep,meas,outcome,count,note\nZ+,Z,0,1,234,\n", "1,234 is ambiguous"),
        ("prep,meas,outcome,count,\nZ+,Z,0,1,234\n", "1,234 is ambiguous"),
        ("prep,meas,outcome,count,repetitions\nZ+,Z,0,1,\n", "line 2: the repetitions cell"),
        ("prep,meas,outcome,count,attempted\nZ+,Z,0,5,4\n", "line 2: attempted is 4"),
        ("prep,meas,outcome,count,attempted\nZ+,Z,0,1,4\nZ+,Z,1,1,5\n", "line 3: attempted is 5"),
        (b"PK\x03\x04....", "workbook"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR", "binary data"),
    ],
)
def test_a_bad_file_is_refused(read, contents, message):
    with pytest.raises(ValueError, match=message):
        read(contents)


def test_outcomes_rounded_to_fifteen_digits_are_refused(read):
    outcomes = [
        "".join(map(str, bits)) for bits in np.random.default_rng(0).integers(2, size=(9, 20))
    ]

    def table(cells):
        return HEADER + "".join(f"{'Z+' * 20},{'X' * 20},{cell},1\n" for cell in cells)

    trimmed = [outcome.lstrip("0") for outcome in outcomes]
    assert read(table(trimmed)) == read(table(outcomes))
    with pytest.raises(ValueError, match=r"line 2: .* spreadsheet rounds"):
        read(table(outcome[:15].ljust(len(outcome), "0") for outcome in trimmed))


def test_plain_data_are_written_with_four_columns(tmp_path):
    EXPECTED.to_csv(tmp_path / "out.csv")
    assert (tmp_path / "out.csv").read_text() == CLEAN


@pytest.mark.parametrize(("num_qubits", "num_settings"), [(1, 100), (9, 12), (156, 4)])
def test_only_the_order_of_shots_is_lost(read, tmp_path, num_qubits, num_settings):
    original = random_snapshots(num_qubits, num_settings)
    original.to_csv(tmp_path / "out.csv")
    header, *rows = (tmp_path / "out.csv").read_text().splitlines()
    for lines in rows, sorted(rows):
        copy = read("\n".join([header, *lines]))
        assert copy.settings == original.settings
        assert np.array_equal(copy.attempted, original.attempted)
        assert sorted_shots(copy) == sorted_shots(original)


def test_equal_settings_drawn_apart_stay_apart(tmp_path):
    original = Snapshots([[2], [2]], [[0], [0]], [[2], [2]], [[[0]], [[1]]])
    original.to_csv(tmp_path / "out.csv")
    assert Snapshots.from_csv(tmp_path / "out.csv") == original


def test_a_design_that_lost_a_part_is_refused(read, tmp_path):
    random_snapshots(3).to_csv(tmp_path / "out.csv")
    header, _, *rows = (tmp_path / "out.csv").read_text().splitlines()
    with pytest.raises(ValueError, match="design column is damaged, incomplete"):
        read("\n".join([header, *rows]))
