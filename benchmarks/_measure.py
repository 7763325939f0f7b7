"""Child processes, clocks and Markdown tables."""

import hashlib
import multiprocessing
import os
import resource
import sys
import time
from dataclasses import dataclass
from pathlib import Path

import numpy as np

COST_COLUMNS = ["analysis, CPU s", "peak, MB"]
#: Seeds count up from here. Those below it are left for tests and for work on the estimator.
FIRST_SEED = 1000
#: The environment variable that names a folder in which the peers' results are kept.
PEER_CACHE = "BENCHMARK_PEER_CACHE"
#: The environment variable that leaves the peers out, and the cell that their rows then hold.
WITHOUT_PEERS, NOT_RUN = "BENCHMARK_WITHOUT_PEERS", "not run"


def peak_megabytes() -> float:
    """Return this process's largest resident size so far."""
    status = Path("/proc/self/status")
    if status.exists():  # On Linux, ru_maxrss starts from the parent's size.
        return int(status.read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e6
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e6


def timed(function, *args, **kwargs):
    """Return a function's result, its CPU seconds over all threads, and its wall time."""
    cpu, wall = time.process_time(), time.perf_counter()
    result = function(*args, **kwargs)
    return result, time.process_time() - cpu, time.perf_counter() - wall


def _answer(sender, function, args, kwargs):
    result = function(*args, **kwargs)
    sys.stdout.flush()
    sender.send((result, peak_megabytes()))


def isolated(function, *args, limit: float | None = None, **kwargs):
    """Call a module's function in a new interpreter; return its result and the peak megabytes.

    Raises:
        TimeoutError: After ``limit`` seconds; the child is ended.
    """
    context = multiprocessing.get_context("spawn")
    receiver, sender = context.Pipe(duplex=False)
    child = context.Process(target=_answer, args=(sender, function, args, kwargs))
    child.start()
    sender.close()
    try:
        if not receiver.poll(limit):
            raise TimeoutError(f"no result after {limit:g} s")
        return receiver.recv()
    except EOFError:
        raise RuntimeError(f"The child running {function.__name__} failed.") from None
    finally:
        child.kill()
        child.join()
        receiver.close()


def _each(function, inputs, kwargs):
    return [timed(function, item, **kwargs) for item in inputs]


@dataclass(frozen=True)
class Runs:
    """One method's result for each seed, its median CPU time, and its peak memory."""

    results: np.ndarray
    analysis: float
    peak: float
    circuits: int = 0

    @property
    def costs(self) -> list[str]:
        """The cells under ``COST_COLUMNS``."""
        return [f"{self.analysis:.2f}", f"{self.peak:.0f}"]


def fresh_seeds(count: int) -> range:
    """Return the seeds of a benchmark's runs."""
    return range(FIRST_SEED, FIRST_SEED + count)


def sample(simulate, seeds: int, *args, **kwargs) -> list:
    """Return ``simulate(..., seed=seed)`` for each seed."""
    return [simulate(*args, seed=seed, **kwargs) for seed in fresh_seeds(seeds)]


def analyse(function, data: list, *, limit: float | None = None, **kwargs) -> Runs:
    """Apply a function to each seed's data, in one child that does nothing else."""
    runs, peak = isolated(_each, function, data, kwargs, limit=limit)
    results, seconds, _ = zip(*runs, strict=True)
    return Runs(np.array(results), np.median(seconds), peak)


def peer_runs(measure, *args) -> Runs | None:
    """Return ``measure(*args)``, or its earlier result if ``PEER_CACHE`` names a folder with one.

    Only the function's name and arguments identify a result, so the folder must be emptied when a
    peer or the code that runs it changes. With ``WITHOUT_PEERS`` set, the result is None.
    """
    if os.environ.get(WITHOUT_PEERS):
        return None
    if not (folder := os.environ.get(PEER_CACHE)):
        return measure(*args)
    with np.printoptions(threshold=sys.maxsize):
        key = hashlib.sha256(repr(args).encode()).hexdigest()[:16]
    path = Path(folder) / f"{measure.__name__}-{key}.npz"
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        np.savez(path, **vars(measure(*args)))
    with np.load(path) as stored:
        return Runs(**{name: stored[name][()] for name in stored})


def rms(errors) -> float:
    """Return the root of the mean squared modulus."""
    return float(np.sqrt(np.mean(np.abs(errors) ** 2)))


def mean_square(errors) -> tuple[float, float]:
    """Return the mean squared error and its standard error; the first axis is the seed."""
    squares = (np.abs(errors) ** 2).reshape(len(errors), -1).mean(axis=1)
    return float(squares.mean()), float(squares.std(ddof=1) / np.sqrt(len(squares)))


def covered(scores) -> str:
    """Return the share of 95% intervals that hold the truth, from errors over error bars.

    Values that the method does not give are NaN, and are not counted.
    """
    scores = np.asarray(scores, dtype=float)
    scores = scores[~np.isnan(scores)]
    inside = np.abs(scores) < 1.96
    if inside.size < 100:
        return f"{inside.sum()} of {inside.size}" if inside.size else ""
    return f"{inside.mean():.1%} of {inside.size:,}"


def against(value: float, target: float | None) -> str:
    """Return a figure, and beside it the upper limit that is its target."""
    if target is None:
        return scientific(value)
    verdict = "" if value <= target else ", **missed**"
    return f"{scientific(value)} (goal {scientific(target)}{verdict})"


def scientific(value: float) -> str:
    """Return two digits and a short exponent, such as 4.5e-4."""
    mantissa, _, exponent = f"{value:.1e}".partition("e")
    return f"{mantissa}e{int(exponent)}" if exponent else mantissa


def header(caption: str, columns) -> None:
    """Start a table."""
    print(f"\n{caption}\n")
    row(*columns)
    row(*["---"] * len(columns))


def row(*cells) -> None:
    """Print a table's row; tuples are listed with commas."""
    texts = (", ".join(map(str, cell)) if isinstance(cell, tuple) else str(cell) for cell in cells)
    print("|", " | ".join(texts), "|", flush=True)
