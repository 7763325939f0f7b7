"""Tables as other tools write them."""

import bz2
import gzip
import lzma
import sys
import zipfile

import numpy as np
import openpyxl
import pytest
from qiskit.quantum_info import Pauli, Statevector

from qiskit_lowdeg import Snapshots
from qiskit_lowdeg._file_formats import table_rows, text, workbook

pytestmark = pytest.mark.filterwarnings("error")

HEADER = "prep,meas,outcome,count"
PLAIN = f"{HEADER}\nZ+X-,ZY,01,3\nZ+X-,ZY,10,1\nY-Y+,XX,00,2\n"
EXPECTED = Snapshots(
    [[0, 2], [1, 1]], [[1, 0], [0, 1]], [[1, 2], [0, 0]], [[[1, 0]] * 3 + [[0, 1]], [[0, 0]] * 2]
)


@pytest.fixture
def read(tmp_path):
    def read(contents, **options):
        path = tmp_path / "counts"
        path.write_bytes(contents if isinstance(contents, bytes) else contents.encode())
        return Snapshots.from_csv(path, **options)

    return read


def wide(names, first="0,3,1,0", second="2,0,0,0"):
    return f"prep,meas,{names}\nZ+X-,ZY,{first}\nY-Y+,XX,{second}\n"


def long(names, *amounts):
    rows = zip(["Z+X-,ZY,01", "Z+X-,ZY,10", "Y-Y+,XX,00"], amounts, strict=True)
    return f"prep,meas,outcome,{names}\n" + "".join(f"{row},{rest}\n" for row, rest in rows)


LAYOUTS = {
    "by outcome": wide("00,01,10,11"),
    "by outcome, zeros dropped": wide("0,1,10,11"),
    "by outcome, sparse": wide("count_10,count_00,count_01", "1,,3", ",2.0,"),
    "by outcome, kets": wide("|00>,|01>,|10>,|11>"),
    "by outcome, with totals": wide("n00,n01,n10,Total", "0,3,1,4", "2,0,0,2") + "Total,,2,3,1,6",
    "by outcome, probabilities": wide("P(00),P(01),P(10),shots", "0,.75,.25,4", "1,0,0,2"),
    "by outcome, bare probabilities": wide("00,01,10,shots", "0,0.75,0.25,4", "1,0,0,2"),
    "by outcome, both": wide("n00,n01,n10,p00", "0,3,1,0", "2,0,0,1"),
    "probability": long("probability,shots", "0.75,4", "2.5e-1,4", "1.0,2"),
    "percent": long("Frequency,n_shots", "75%,4", '"25,0 %",4', "100%,2"),
    "frequency as count": long("frequency", 3, 1, 2),
    "shots as count": long("shots", 3, 1, 2),
    "count, probability and shots": long("count,prob,shots", "3,.75,4", "1,.25,4", "2,1,2"),
    "by qubit": "prep_0,prep_1,meas_0,meas_1,outcome_0,outcome_1,count\n"
    "X-,Z+,Y,Z,1,0,3\nX-,Z+,Y,Z,0,1,1\nY+,Y-,X,X,0,0,2\n",
    "by physical qubit": "q10 prep,q10 basis,q10,q9 prep,q9 basis,q9,count\n"
    "|0>,Z,0,|->,Y,1,3\n|0>,Z,1,|->,Y,0,1\n|-i>,X,0,|+i>,X,0,2\n",
    "by qubit and by outcome": "prep1,prep2,meas1,meas2,00,01,10\nX-,Z+,Y,Z,,3,1\nY+,Y-,X,X,2,,\n",
    "signs apart": "prep_basis,prep_sign,meas_basis,bitstring,count\n"
    "ZX,+-,ZY,01,3\nZX,01,ZY,10,1\nYY,10,XX,00,2\n",
    "total with numbers": PLAIN + "Total,,12,24000\n",
    "subtotals": PLAIN + "Y-Y+,XX,Total,2\nY-Y+ Total,,,2\nY-Y+,Subtotal,,2\nAll,,,6\n",
    "total in the last column": "count,outcome,meas,prep\n"
    "3,01,ZY,Z+X-\n1,10,ZY,Z+X-\n2,00,XX,Y-Y+\n6,3,,Total\n",
    "code fence": f"```csv\n{PLAIN}```\n",
    "total without a label": PLAIN + ",,,6\n",
    "row index and a constant": ",prep,meas,outcome,count,device\n"
    "0,Z+X-,ZY,01,3,a\n1,Z+X-,ZY,10,1,a\n2,Y-Y+,XX,00,2,a\n",
}


def sheets(path, **tables):
    """Write tables to a workbook as Excel would take them in: digits become numbers."""
    book = openpyxl.Workbook()
    book.active.append(["Notes on the run"])
    for name, table in tables.items():
        sheet = book.create_sheet(name)
        for line in table.splitlines():
            sheet.append(
                [int(cell) if cell.isdigit() else cell or None for cell in line.split(",")]
            )
    book.save(path)
    return path


@pytest.mark.parametrize("layout", LAYOUTS)
def test_layouts(read, layout):
    snapshots = read(LAYOUTS[layout])
    assert snapshots == EXPECTED
    assert not snapshots._ordered


@pytest.mark.parametrize("layout", ["by outcome", "by outcome, sparse", "probability", "by qubit"])
def test_workbooks(tmp_path, layout):
    assert Snapshots.from_csv(sheets(tmp_path / "a.xlsx", data=LAYOUTS[layout])) == EXPECTED


@pytest.mark.parametrize("module", [gzip, bz2, lzma])
def test_compressed_tables(read, module):
    packed = module.compress(PLAIN.encode("utf-16"))
    assert read(packed) == EXPECTED
    with pytest.raises(ValueError, match="truncated or damaged"):
        read(packed[:-9])


def test_a_name_that_ends_in_gz_is_written_compressed(tmp_path):
    EXPECTED.to_csv(tmp_path / "counts.csv.gz")
    assert gzip.decompress((tmp_path / "counts.csv.gz").read_bytes()).decode() == PLAIN


@pytest.mark.parametrize(
    ("label", "spellings"),
    [
        ("0", ["|0>", "|0⟩", "Zp", "+Z", "z_plus"]),
        ("1", ["|1>", "Zm", "-Z", "Zminus"]),
        ("+", ["|+>", "Xp", "|+x>"]),
        ("-", ["|->", "|−⟩", "Xm"]),
        ("r", ["|+i>", "|i>", "+i", "Yp", "|R>"]),
        ("l", ["|-i>", "Ym", "|y->"]),
    ],
)
def test_spellings_of_states(read, label, spellings):
    for spelling in [label, *spellings]:
        snapshots = read(f"{HEADER}\n{spelling},Z,0,1\n")
        pauli = Pauli("XYZ"[snapshots.prep_basis.item()])
        value = Statevector.from_label(label).expectation_value(pauli)
        assert value == pytest.approx((-1) ** snapshots.prep_sign.item())


@pytest.mark.parametrize("prep", ["|0>|->", "|0⟩⊗|−⟩", '"|0,->"', "|0->", "0-", "ZpXm", "Zp Xm"])
def test_spellings_keep_qubit_0_on_the_right(read, prep):
    assert read(PLAIN.replace("Z+X-", prep)) == EXPECTED


@pytest.mark.parametrize(
    "name", ["Depth", "length", "n_layers", "Number of cycles", "sequence length", "num_reps"]
)
def test_usual_names_for_the_depth(read, name):
    assert read(long(f"count,{name}", "3,8", "1,8", "2,0")).repetitions.tolist() == [8, 0]


def test_the_standard_name_comes_before_a_usual_one(read):
    with pytest.warns(UserWarning, match="column 'depth' varies"):
        snapshots = read(long("count,depth,repetitions", "3,9,2", "1,9,2", "2,5,1"))
    assert snapshots.repetitions.tolist() == [2, 1]


@pytest.mark.parametrize("name", ["m", "p", "delay (ns)", "design", ""])
def test_an_unknown_column_that_varies_is_named(read, name):
    shown = "number 5" if not name else f"'{name}'"
    with pytest.warns(UserWarning, match="varies from row to row") as caught:
        snapshots = read(long(f"count,{name}", "3,1", "1,1", "2,4"))
    assert f"column {shown}" in str(caught[0].message)
    assert snapshots.metadata == {"table_warnings": [str(caught[0].message)]}


def test_rows_past_the_greatest_depth_are_left_out_by_name(read):
    with pytest.warns(UserWarning, match=r"1 rows with repetitions past .* \(131072\) are left"):
        snapshots = read(long("count,depth", "3,8192", "1,65536", "2,131072"))
    assert snapshots.repetitions.tolist() == [8192, 65536]


def test_the_bit_order_applies_to_outcomes_alone(read):
    assert read(wide("00,10,01,11"), bit_order="reversed") == EXPECTED
    assert read(long("count", 1, 3, 2), bit_order="reversed") == EXPECTED
    with pytest.raises(ValueError, match="no bit order to reverse"):
        read(LAYOUTS["by qubit"], bit_order="reversed")


def probabilities(counts, shots, digits):
    rows = [
        f"Z+,Z,{outcome},{count / shots:.{digits}f},{shots},{setting}"
        for setting, ones in enumerate(counts)
        for outcome, count in enumerate([shots - ones, ones])
    ]
    return "\n".join(["prep,meas,outcome,probability,shots,setting", *rows])


@pytest.mark.parametrize(("shots", "digits"), [(8192, 4), (1000, 3), (10_000, 4)])
def test_enough_digits_give_the_exact_counts(read, shots, digits):
    counts = np.random.default_rng(0).integers(shots, size=20)
    snapshots = read(probabilities(counts, shots, digits))
    assert np.array_equal(snapshots.outcomes.sum(axis=(1, 2)), counts)


@pytest.mark.parametrize("shots", [8192, 10_000])
def test_too_few_digits_give_a_warning(read, shots):
    with pytest.warns(UserWarning, match="too few digits"):
        read(probabilities(np.random.default_rng(0).integers(shots, size=20), shots, 3))


def test_counts_that_miss_their_stated_total_give_a_warning(read):
    with pytest.warns(UserWarning, match="line 2: this setting has 5 shots, but .* add up to 4"):
        assert read(long("count,shots", "3,5", "1,5", "2,2")) == EXPECTED


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (long("probability", 0.75, 0.25, 1), "line 1: probabilities need a column named shots"),
        (long("prob,shots", "0.7312,4", "0.2688,4", "1,2"), "line 2: .* not a whole number"),
        (long("prob,shots", "0.5,4", "0.25,4", "1,2"), "line 2: .* 4 shots, but .* up to 3"),
        (long("prob,shots", "75,4", "25,4", "100,2"), "line 2: .* from 0 to 1"),
        (long("prob,shots", "-0.25,4", "1.25,4", "1,2"), "line 2: .* from 0 to 1"),
        (long("weight,shots", "0.75,4", "0.25,4", "1,2"), "unknown column 'weight' varies"),
        (long("count,depth,length", "3,1,1", "1,1,1", "2,1,1"), "two columns .* 'depth' and 'le"),
        (long("count,depth", "3,70000", "1,70000", "2,70000"), "only repetitions past the limit"),
        (wide("00,01,1.0E+01,11"), r"unknown column '1.0E\+01' varies, and may hold counts"),
        (wide("0,1,2,3"), "column of the outcome '2'"),
        (wide("00,01,1,11"), "two columns stand for the same outcome"),
        (wide("000,001,010,011"), "3 bits, but there are 2 qubits"),
        (wide("00,01,10,11", "0,0.75,0.25,0"), "line 2: the count '0.75' must be a whole number"),
        (wide("00,01,10,11", "0,3"), "line 2: there are 4 cells"),
        (wide("00,01,10,11", "0,1,234,1,"), "line 2: the count 1,234 is ambiguous"),
        (wide("00,01,10,11", ",,,"), "line 2: every outcome's cell is empty"),
        (wide("01,shots", "3,4", "0,2"), "line 2: .* 4 shots, but .* up to 3"),
        (wide("01", "3", "0"), "only column of outcomes"),
        ("prep_0,prep_1,meas_0,meas_2,outcome,count\nZ+,Z+,Z,Z,00,1", "not for the same qubits"),
        ("prep,meas,q0,count\nZ+Z+,ZZ,1,1", "columns for 1 qubits, but meas is for 2"),
        ("prep,meas,q0,q1,count\nZ+Z+,ZZ,1,-1,1", "outcome '-1' must be a string of 0s and 1s"),
        ("prep_0,prep_1,meas,outcome,count\nZ+Z+,Z+,ZZZ,000,1", "column of a single qubit"),
        (f"{HEADER}\n|+i>,ZZ,00,1", "prep is for 1 qubits, but meas is for 2"),
        (f"{HEADER}\n\"['Zp', 'Xm']\",ZZ,00,1", "basis and a sign"),
        (PLAIN + ",,,5", "line 5: the prep cell is empty"),
    ],
    ids=range(25),
)
def test_what_could_be_misread_is_refused(read, table, message):
    with pytest.raises(ValueError, match=message):
        read(table)


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ({}, "no header"),
        ({"monday": PLAIN, "tuesday": PLAIN}, r"several sheets \('monday', 'tuesday'\)"),
        ({"data": wide("00,01,10,11", "0,=1+2,1,0")}, r"line 2: the count '=1\+2'"),
        ({"data": f"{HEADER}\n{'Z+' * 17},{'Z' * 17},{'1' * 17},1"}, "rounded number"),
    ],
)
def test_workbooks_that_could_be_misread_are_refused(tmp_path, tables, message):
    with pytest.raises(ValueError, match=message):
        Snapshots.from_csv(sheets(tmp_path / "a.xlsx", **tables))


def test_a_workbook_without_openpyxl_names_the_extra(tmp_path, monkeypatch):
    path = sheets(tmp_path / "a.xlsx", data=PLAIN)
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(ValueError, match="pip install openpyxl"):
        Snapshots.from_csv(path)


def test_a_snapshots_file_is_told_from_a_workbook(tmp_path):
    EXPECTED.save(tmp_path / "run")
    with pytest.raises(ValueError, match=r"use Snapshots\.load"):
        Snapshots.from_csv(tmp_path / "run")


def test_size_limits_hold_for_what_is_unpacked(read, tmp_path, monkeypatch):
    with pytest.raises(ValueError, match="unpacks to more than the limit"):
        read(gzip.compress(PLAIN.encode() + b"\n" * 2**23))
    with pytest.raises(ValueError, match="line past the limit"):
        read(gzip.compress(b" " * (2**24 + 1), 1))
    with pytest.raises(ValueError, match="shots, past the limit"):
        read(gzip.compress(long("prob,shots", f"1,{10**15}", f"0,{10**15}", "1,2").encode()))
    monkeypatch.setattr(text, "MAX_UNPACKED_BYTES", len(PLAIN) - 1)
    with pytest.raises(ValueError, match="unpacks to more than the limit"):
        read(gzip.compress(PLAIN.encode()))
    path = sheets(tmp_path / "a.xlsx", data=PLAIN)
    monkeypatch.setattr(workbook, "MAX_UNPACKED_BYTES", path.stat().st_size)
    with pytest.raises(ValueError, match="unpacked, it is past the limit"):
        Snapshots.from_csv(path)


def test_a_huge_header_cannot_make_short_rows_slow(read, monkeypatch):
    with pytest.raises(ValueError, match="columns, past the limit"):
        read(PLAIN.replace("count", "count" + "," * 2**17))
    monkeypatch.setattr(table_rows, "MAX_MISSING_CELLS", 100)
    with pytest.raises(ValueError, match="line 4: the rows lack most of the header's 44 columns"):
        read(PLAIN.replace("count", "count" + "," * 40))


def test_a_workbook_that_defines_entities_is_refused(tmp_path):
    path = sheets(tmp_path / "a.xlsx", data=PLAIN)
    with zipfile.ZipFile(path, "a") as archive:
        archive.writestr("xl/more.xml", '<!DOCTYPE a [<!ENTITY b "c">]><a>&b;</a>')
    with pytest.raises(ValueError, match="XML entities"):
        Snapshots.from_csv(path)
