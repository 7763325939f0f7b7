"""The cache of compiled kernels is a convenience: nothing that happens to it stops the work."""

import errno
import importlib.util
import sys

import numba
import pytest
from numba.core.caching import IndexDataCacheFile

from qiskit_lowdeg import _compiler

SOURCE = "from qiskit_lowdeg._compiler import compiled\n@compiled\ndef f(x):\n    return {}\n"


@pytest.fixture
def start(tmp_path, monkeypatch, capsys):
    """Return what imports and calls a kernel as a new process would, with its messages."""
    monkeypatch.delenv("LOWDEG_PROGRESS")
    monkeypatch.setattr(numba.config, "CACHE_DIR", "")
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    (tmp_path / "kernel.py").write_text(SOURCE.format("2 * x"))

    def start():
        _compiler._say_once.cache_clear()
        spec = importlib.util.spec_from_file_location("kernel", tmp_path / "kernel.py")
        monkeypatch.setitem(sys.modules, "kernel", module := importlib.util.module_from_spec(spec))
        spec.loader.exec_module(module)
        value, (out, err) = module.f(21), capsys.readouterr()
        assert not out
        return value, err

    return start


def test_the_first_use_says_that_it_compiles_and_the_second_is_silent(start):
    value, err = start()
    assert value == 42 and err.count("Compiling") == len(err.splitlines()) == 1
    assert start() == (42, "")


def test_with_nowhere_to_write_the_kernels_work_all_the_same(start, tmp_path, monkeypatch):
    # A file in the place of each directory stops the superuser too, unlike a permission.
    (wall := tmp_path / "__pycache__").touch()
    for name in "HOME", "XDG_CACHE_HOME":
        monkeypatch.setenv(name, str(wall))
    value, err = start()
    assert value == 42 and "NUMBA_CACHE_DIR" in err


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
@pytest.mark.parametrize("share", [0, 0.5])
def test_a_damaged_cache_is_rebuilt(start, tmp_path, suffix, share):
    start()
    [path] = tmp_path.glob(f"__pycache__/*.{suffix}")
    path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
    assert start()[0] == 42
    assert start() == (42, "")


def test_a_full_disk_neither_stops_the_work_nor_revives_old_code(start, tmp_path, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    start()
    (tmp_path / "kernel.py").write_text(SOURCE.format("100 * x"))
    with monkeypatch.context() as patch:
        patch.setattr(IndexDataCacheFile, "_save_data", full)
        value, err = start()
    assert value == 2100 and "cannot be stored" in err
    assert start()[0] == 2100
