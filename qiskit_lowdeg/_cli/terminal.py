"""Messages, questions and progress bars. Results go to stdout, and the rest to stderr."""

from __future__ import annotations

import sys

from tqdm import tqdm

from qiskit_lowdeg._progress import tell
from qiskit_lowdeg._report.text import one_line


def say(message: str) -> None:
    """Write one line to stderr, above any progress bar."""
    tell(one_line(message))


def describe(error: Exception) -> str:
    """Return an exception as a sentence."""
    if isinstance(error, OSError) and error.filename and error.strerror:
        text = f"{error.filename}: {error.strerror}"
    elif isinstance(error, ValueError):
        text = str(error)
    else:
        text = f"{type(error).__name__}: {getattr(error, 'message', error)}"
    text = text.rstrip(": \n")
    return text if text.endswith((".", "?")) else f"{text}."


def confirm(question: str) -> bool:
    """Ask for a yes. No answer is a no."""
    print(f"{question} [y/N] ", end="", file=sys.stderr, flush=True)
    answer = sys.stdin.readline() if sys.stdin else ""
    if not (answer and sys.stdin.isatty()):
        print(file=sys.stderr)
    return answer.strip().lower() in ("y", "yes")


def progress(description: str, total: int, done: int = 0) -> tqdm:
    """Return a bar that shows only on a terminal."""
    layout = "{desc} {percentage:3.0f}%|{bar}| {n:.0f}/{total} [{elapsed}<{remaining}{postfix}]"
    # Fractional steps can add up to a little more than the total, which tqdm does not allow.
    return tqdm(
        desc=description,
        total=total + 1e-6,
        initial=done,
        bar_format=layout.replace("{total}", str(total)),
        disable=None,
        leave=False,
    )
