"""Telling the user, on standard error, why a call is taking long. Short work says nothing."""

from __future__ import annotations

import os
import sys
import threading
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from itertools import chain, repeat
from typing import TypeVar

from tqdm import tqdm

#: The seconds of work before the first line of progress, and between the later ones.
QUIET_SECONDS, SECONDS_BETWEEN_LINES = 8.0, 15.0
#: What the threads of each part of the package are doing.
_STAGES = {
    "_rows": "calibrating the readout",
    "_scan": "scanning for crosstalk",
    "_fit": "fitting the model",
    "_results": "working out the tables",
}

_T = TypeVar("_T")
# Held by the outermost piece of long work, which alone is reported.
_watched = threading.Lock()
_step = ""


def tell(message: str) -> None:
    """Write a line to standard error, above any progress bar. That may fail, but nothing else."""
    if sys.stderr is not None:
        with suppress(OSError, ValueError):
            tqdm.write(message, file=sys.stderr)


def show_progress(message: str) -> None:
    """Tell of work in progress, unless the environment has ``LOWDEG_PROGRESS=0``."""
    if os.environ.get("LOWDEG_PROGRESS") != "0":
        tell(f"lowdeg: {message}")


@contextmanager
def working(activity: str) -> Iterator[None]:
    """Report now and then, if the block takes long, for how long it has run and at which step."""
    global _step
    if not _watched.acquire(blocking=False):
        yield
        return
    finished, start, _step = threading.Event(), time.monotonic(), ""

    def watch() -> None:
        for seconds in chain([QUIET_SECONDS], repeat(SECONDS_BETWEEN_LINES)):
            if finished.wait(seconds):
                return
            show_progress(f"{activity} for {time.monotonic() - start:.0f} s{_step}.")

    try:
        threading.Thread(target=watch, name="lowdeg progress", daemon=True).start()
        yield
    finally:
        finished.set()
        _watched.release()


def counted(results: Iterable[_T], work: object, total: int) -> Iterator[_T]:
    """Yield the results of one round of a function's work, and note how many have arrived."""
    global _step
    parts = str(getattr(work, "__module__", "")).split(".")
    stage = next((_STAGES[part] for part in parts if part in _STAGES), "working")
    of_total = f" of {total}" if total else ""
    try:
        _step = f"; now {stage}, at part 1{of_total}"
        for done, result in enumerate(results, 1):
            _step = f"; now {stage}, at part {min(done + 1, total or done + 1)}{of_total}"
            yield result
    finally:
        _step = ""
