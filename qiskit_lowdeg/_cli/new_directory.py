"""Making a run's directory, so that it is either complete or free for the next attempt."""

from __future__ import annotations

import os
import shutil
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from qiskit_lowdeg._runs.manifest import CIRCUIT_MANIFEST, MANIFEST

# Where the files are written first. One that a killed command left behind holds nothing of value.
_DRAFT = ".starting"


def check_new(path: Path) -> None:
    """Refuse a place for a new run that holds anything."""
    if (path / MANIFEST).exists() or (path / CIRCUIT_MANIFEST).exists():
        raise ValueError(
            f"{path} already holds a run. Finish it with 'lowdeg run --resume {path}', or choose "
            "another directory with --out."
        )
    if path.exists() and (not path.is_dir() or set(os.listdir(path)) - {_DRAFT}):
        raise ValueError(f"{path} exists and is not an empty directory; choose another with --out.")


@contextmanager
def drafted(path: Path) -> Iterator[Path]:
    """Yield a directory whose contents become those of ``path``, if the block ends well."""
    existed, draft = path.exists(), path / _DRAFT
    path.mkdir(parents=True, exist_ok=True)
    with locked(path):
        check_new(path)
        shutil.rmtree(draft, ignore_errors=True)
        moved = []
        try:
            draft.mkdir()
            yield draft
            # The manifest goes last, because it is what makes the directory a run's.
            for name in sorted(os.listdir(draft), key=(MANIFEST, CIRCUIT_MANIFEST).__contains__):
                moved.append((draft / name).rename(path / name))
        except BaseException as error:
            if isinstance(error, OSError) and error.filename:
                error.filename = str(error.filename).replace(str(draft), str(path))
            with suppress(OSError):
                for entry in moved:
                    shutil.rmtree(entry) if entry.is_dir() else entry.unlink()
                shutil.rmtree(draft if existed else path)
            raise
        draft.rmdir()


@contextmanager
def locked(path: Path) -> Iterator[None]:
    """Keep other commands out of a directory, where the system has file locks."""
    if sys.platform == "win32":
        yield
        return
    import fcntl

    descriptor = os.open(path, os.O_RDONLY)
    try:
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise ValueError(f"Another lowdeg run is still working in {path}.") from None
        except OSError:
            pass  # some network file systems cannot lock
        yield
    finally:
        os.close(descriptor)
