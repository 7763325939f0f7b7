"""The stated limits on data, which are checked before memory is taken."""

from __future__ import annotations

#: The greatest depth that data may hold. Gate-set tomography goes deeper than our own draws.
MAX_DATA_REPETITIONS = 2**16
#: The most repetitions × qubits, over all settings, that may carry a Pauli; each takes a byte.
MAX_FRAME_ENTRIES = 2**30
#: The most memory that counts may take once they are expanded to one row of bytes per shot.
MAX_EXPANDED_BYTES = 2**31
#: A small compressed file or workbook can unpack to any size, so its contents are limited.
MAX_UNPACKED_BYTES = 2**28
MAX_UNPACKED_LINES = 2**23
#: The most characters in a line of text, which is held in memory whole.
MAX_LINE_LENGTH = 2**24
#: A sheet has at most the rows that Excel allows. Empty cells cost a workbook no bytes, but time.
MAX_SHEET_ROWS = 2**20
MAX_SHEET_CELLS = 2**25
#: The most columns of a table, and the most cells that its rows may lack beyond one each.
MAX_COLUMNS = 2**17
MAX_MISSING_CELLS = 2**23
#: The search for a table's header ends after this many lines, or this many characters.
MAX_LINES_ABOVE_HEADER = 1000
MAX_TEXT_ABOVE_HEADER = 2**21


def check_frame_size(total_repetitions: int, num_qubits: int) -> None:
    """Refuse frames that would take too much memory."""
    if total_repetitions * num_qubits > MAX_FRAME_ENTRIES:
        raise ValueError(
            f"With interleave, {total_repetitions} repetitions over all settings on {num_qubits} "
            f"qubits are past the limit of {MAX_FRAME_ENTRIES} repetitions × qubits. Use fewer "
            "settings or smaller depths."
        )
