"""The spellings of a prepared state. Each becomes a basis and a sign per qubit, as in ``Z+X-``."""

from __future__ import annotations

import re

from qiskit_lowdeg._file_formats.cells import clean

# The single letters are those of Qiskit's Statevector.from_label.
_LABELS = {"0": "Z+", "1": "Z-", "+": "X+", "-": "X-", "+i": "Y+", "-i": "Y-", "r": "Y+", "l": "Y-"}
_SIGNS = {"+": "+", "plus": "+", "p": "+", "-": "-", "minus": "-", "m": "-"}
_SPELLINGS = (
    {basis.lower() + word: basis + sign for basis in "XYZ" for word, sign in _SIGNS.items()},
    {sign + basis.lower(): basis + sign for basis in "XYZ" for sign in "+-"},
    _LABELS,
)
_PATTERNS = [
    re.compile("|".join(map(re.escape, sorted(spelling, key=len, reverse=True))))
    for spelling in _SPELLINGS
]
_ALONE = {"i": "Y+", "i+": "Y+", "i-": "Y-", "plus": "X+", "minus": "X-"}
_SEPARATORS = re.compile(r"[\s,;_⊗|>⟩〉]+")


def states(cell: str) -> str:
    """Return a preparation with its qubits in the order in which they are written.

    >>> states("z+ x-"), states("ZpXm"), states("+Z-X"), states("|0>|->"), states("|1,+i>")
    ('Z+X-', 'Z+X-', 'Z+X-', 'Z+X-', 'Z-Y+')
    """
    text = clean(cell)
    if re.fullmatch("(?:[xyz][+-])+", joined := text.replace(" ", "")):
        return joined.upper()
    # Separators go first, so that the two qubits of "|+>|i>" are not taken for the one of "+i".
    words = re.sub("(?<=[xyz])_(?=[pm+-])", "", text)
    pieces = [_piece(piece) for piece in _SEPARATORS.split(words) if piece]
    if not pieces or not all(pieces):
        raise ValueError("must give a basis and a sign for each qubit, as in Z+X-, ZpXm or |0>|->.")
    return "".join(pieces)


def _piece(text: str) -> str:
    """Read one or more qubits in a single spelling, or return nothing."""
    for spelling, pattern in zip(_SPELLINGS, _PATTERNS, strict=True):
        words = pattern.findall(text)
        if sum(map(len, words)) == len(text):
            return "".join(spelling[word] for word in words)
    return _ALONE.get(text, "")
