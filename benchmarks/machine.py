"""The hardware and the versions."""

import os
import platform
import re
from importlib import metadata
from pathlib import Path

from benchmarks._measure import header, row

PACKAGES = [
    "qiskit-lowdeg",
    "numpy",
    "scipy",
    "numba",
    "qiskit",
    "qiskit-aer",
    "qiskit-experiments",
    "qiskit-ibm-runtime",
    "qiskit-noise-learning",
    "pygsti",
    "cvxpy",
    "stim",
]


def _version(package: str) -> str:
    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:
        return "not installed"


def main(quick: bool = False) -> None:
    info = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", info.read_text() if info.exists() else "")
    memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") / 2**30
    header("Hardware and versions.", ["item", "value"])
    row("processor", f"{model[1] if model else platform.processor()}, {os.cpu_count()} cores")
    row("memory", f"{memory:.0f} GiB")
    row("`OMP_NUM_THREADS`", os.environ.get("OMP_NUM_THREADS", "not set"))
    row("system", f"{platform.system()} {platform.machine()}, Python {platform.python_version()}")
    row("packages", ", ".join(f"{package} {_version(package)}" for package in PACKAGES))


if __name__ == "__main__":
    main()
