"""Any input gives the right table or a ValueError, and whatever is stored comes back."""

import json
from collections import Counter
from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from qiskit_lowdeg import Settings, Snapshots
from qiskit_lowdeg._file_formats import cells, counts
from qiskit_lowdeg._file_formats.probabilities import probability
from qiskit_lowdeg._file_formats.states import states
from tests.snapshots.examples import sorted_shots

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
seeded = settings(max_examples=60, derandomize=True, database=None, deadline=None)

STATES = ["X+", "X-", "Y+", "Y-", "Z+", "Z-"]
SPELLINGS = [
    STATES,
    ["|+>", "|->", "|+i>", "|-i>", "|0>", "|1>"],
    ["Xp", "Xm", "Yp", "Ym", "Zp", "Zm"],
    ["+X", "-X", "+Y", "-Y", "+Z", "-Z"],
    list("+-rl01"),
]


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        # A stray digit in a count must not make a test take gigabytes.
        patch.setattr(counts, "MAX_EXPANDED_BYTES", 2**20)
        yield tmp_path_factory.mktemp("properties") / "file"


@st.composite
def tables(draw):
    """Draw counts by (states, bases, depth, bits), with qubit 0 first, and write them somehow."""
    width = draw(st.integers(1, 3))

    def per_qubit(size):
        return st.tuples(*[st.integers(0, size - 1)] * width)

    tally = st.dictionaries(per_qubit(2), st.integers(1, 999), min_size=1, max_size=3)
    choice = st.tuples(per_qubit(6), per_qubit(3), st.integers(0, 9000))
    truth = draw(st.dictionaries(choice, tally, min_size=1, max_size=3))
    spelling = draw(st.sampled_from(SPELLINGS))
    by_qubit, by_outcome, as_probability = (draw(st.booleans()) for _ in range(3))

    def label(name, values, letters):
        if by_qubit:
            return {f"{name}_{qubit}": letters[value] for qubit, value in enumerate(values)}
        return {name: "".join(letters[value] for value in reversed(values))}

    rows = []
    for (prep, meas, depth), tally in truth.items():
        shared = label("prep", prep, spelling) | label("meas", meas, "XYZ") | {"depth": depth}
        if as_probability:
            shared["shots"] = sum(tally.values())
            tally = {bits: count / shared["shots"] for bits, count in tally.items()}
        if by_outcome:
            every = np.ndindex(*[2] * width)
            rows.append(shared | {"".join(map(str, b[::-1])): tally.get(b, 0) for b in every})
        else:
            amount = "probability" if as_probability else "count"
            rows += [shared | label("outcome", b, "01") | {amount: n} for b, n in tally.items()]
    names = draw(st.permutations(list(rows[0])))
    lines = [names, *([row[name] for name in names] for row in draw(st.permutations(rows)))]
    delimiter = draw(st.sampled_from([",", ";", "\t", ", "]))
    return truth, "".join(delimiter.join(map(str, line)) + "\n" for line in lines)


def tallies(snapshots):
    choices = zip(
        map(tuple, (2 * snapshots.prep_basis + snapshots.prep_sign).tolist()),
        map(tuple, snapshots.meas_basis.tolist()),
        snapshots.repetitions.tolist(),
        strict=True,
    )
    shots = [Counter(map(tuple, bits.tolist())) for bits in snapshots.outcomes]
    return dict(zip(choices, shots, strict=True))


@seeded
@given(tables(), st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]), st.sampled_from(["\n", "\r\n"]))
def test_every_layout_gives_the_counts_that_were_written(path, table, encoding, newline):
    truth, text = table
    path.write_text(text, encoding=encoding, newline=newline)
    assert tallies(Snapshots.from_csv(path)) == truth


@seeded
@given(tables(), st.data())
def test_a_stray_mark_changes_nothing_or_is_noticed(path, table, data):
    truth, text = table
    place = data.draw(st.integers(0, len(text)))
    path.write_text(
        text[:place] + data.draw(st.sampled_from("?*/\\{$&\0é")) + text[place:], "utf-8"
    )
    with suppress(ValueError):
        snapshots = Snapshots.from_csv(path)
        if place < text.index("\n") + 1 and not snapshots.metadata:
            return  # A column that lost its name, but does not vary, passes for a comment.
        assert tallies(snapshots) == truth or snapshots.metadata["table_warnings"]


WORDS = st.sampled_from(
    ["", "0", "1", "01", "0.5", "1e999", "9" * 25, "Z+", "Z", "z", "twirl", "{", "Total", '"', "٣"]
) | st.text(max_size=4)
NAMES = "outcome count p shots 0 1 q0 depth setting meas_sign prep_sign attempted job_index design"


@seeded
@given(st.data())
def test_any_cells_give_shots_or_a_value_error(path, data):
    names = data.draw(st.lists(st.sampled_from([*NAMES.split(), "interleave,frames"]), max_size=3))
    header = ",".join(["prep,meas", data.draw(st.sampled_from(["outcome,count", "0,1"])), *names])
    row = st.lists(
        st.just("1") | WORDS, min_size=header.count(",") - 1, max_size=header.count(",") - 1
    )
    rows = [",".join(["Z+,Z", *row]) for row in data.draw(st.lists(row, min_size=1, max_size=3))]
    path.write_text("\n".join([header, *rows]), "utf-8")
    try:
        assert Snapshots.from_csv(path).num_qubits == 1
    except ValueError as error:
        assert str(error).startswith(str(path))


@seeded
@given(st.sampled_from([b"", b"\x1f\x8b", b"PK\x03\x04", b"\xff\xfe", b"\xfd7zXZ\0"]), st.binary())
def test_arbitrary_bytes_are_refused_by_name(path, start, rest):
    path.write_bytes(start + rest)
    for read in Snapshots.from_csv, Snapshots.load:
        with pytest.raises(ValueError, match=path.name):
            read(path)


@settings(seeded, max_examples=200)
@given(st.text("0123456789.e+-", max_size=7))
def test_a_number_that_is_accepted_has_its_ordinary_value(text):
    for parse in cells.whole_number, lambda cell: probability(cell).value:
        try:
            value = parse(text)
        except ValueError:
            continue
        assert value == pytest.approx(float(text), rel=1e-15)


@seeded
@given(st.text("xyzXYZ+-pmi01|> ", max_size=8))
def test_a_state_that_is_accepted_is_a_list_of_eigenstates(text):
    try:
        label = states(text)
    except ValueError as error:
        assert "basis and a sign" in str(error)
    else:
        assert label and all(label[at : at + 2] in STATES for at in range(0, len(label), 2))


JSON = st.recursive(
    st.none() | st.integers() | st.floats(-1e9, 1e9) | st.text(max_size=5),
    lambda inner: st.lists(inner, max_size=2),
    max_leaves=3,
)


@st.composite
def runs(draw):
    count, width = draw(st.integers(1, 3)), draw(st.sampled_from([1, 2, 8, 9, 17]))

    def integers(largest, rows=count):
        return draw(arrays(np.uint8, (rows, width), elements=st.integers(0, largest)))

    def per_setting(smallest, largest):
        return draw(st.lists(st.integers(smallest, largest), min_size=count, max_size=count))

    depths, shots = per_setting(0, 3), per_setting(1, 3)
    interleave, frames = draw(st.sampled_from([None, "z", "twirl"])), None
    if interleave == "z":
        frames = np.repeat(3 * integers(1), depths, axis=0)
    elif interleave == "twirl":
        frames = integers(3, sum(depths))
    design = draw(st.sampled_from([None, {(1, (0,)): np.arange(1, 10) / 45}]))
    options = {
        "meas_sign": integers(1),
        "design": design,
        "interleave": interleave,
        "frames": frames,
    }
    return Snapshots._from_packed(
        Settings(integers(2), integers(1), integers(2), depths, **options),
        np.packbits(integers(1, sum(shots)), axis=1, bitorder="little"),
        shots,
        np.add(shots, per_setting(0, 1)),
        jobs=per_setting(0, 2),
        ordered=draw(st.booleans()),
        metadata=draw(st.dictionaries(st.text(max_size=3), JSON, max_size=2)),
    )


@seeded
@given(runs())
def test_stored_data_come_back(path, run):
    run.save(path)
    decoded = Snapshots.__json_decode__(json.loads(json.dumps(run.__json_encode__())))
    for copy in Snapshots.load(path), decoded:
        assert copy == run
        assert np.array_equal(copy._jobs, run._jobs)
        assert (copy._ordered, copy.metadata) == (run._ordered, run.metadata)
    run.to_csv(path)
    copy = Snapshots.from_csv(path)
    assert copy.settings == run.settings
    assert sorted_shots(copy) == sorted_shots(run)
    assert np.array_equal([copy.attempted, copy._jobs], [run.attempted, run._jobs])
