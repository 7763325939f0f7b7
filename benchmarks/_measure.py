"""Child processes, clocks and Markdown tables."""

import multiprocessing
import resource
import sys
import time
from dataclasses import dataclass
from pathlib import Path

import numpy as np

COST_COLUMNS = ["simulation, s", "analysis, s", "peak, MB"]


def peak_megabytes() -> float:
    """Return this process's largest resident size so far."""
    status = Path("/proc/self/status")
    if status.exists():  # On Linux, ru_maxrss starts from the parent's size.
        return int(status.read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e6
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e6


def timed(function, *args, **kwargs):
    """Return a function's result and its wall time in seconds."""
    start = time.perf_counter()
    return function(*args, **kwargs), time.perf_counter() - start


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
    """One method's result for each seed, its median times, and its analysis's peak memory."""

    results: list
    simulation: float
    analysis: float
    peak: float

    @property
    def costs(self) -> list[str]:
        """The cells under ``COST_COLUMNS``."""
        return [f"{self.simulation:.2f}", f"{self.analysis:.2f}", f"{self.peak:.0f}"]


def sample(simulate, seeds: int, *args, **kwargs):
    """Return ``simulate(..., seed=seed)`` for each seed, and the median time."""
    data, seconds = zip(
        *(timed(simulate, *args, seed=seed, **kwargs) for seed in range(seeds)), strict=True
    )
    return list(data), float(np.median(seconds))


def analyse(function, sampled, *, limit: float | None = None, **kwargs) -> Runs:
    """Apply a function to each seed's data, in one child that does nothing else."""
    data, simulation = sampled
    pairs, peak = isolated(_each, function, data, kwargs, limit=limit)
    results, seconds = zip(*pairs, strict=True)
    return Runs(list(results), simulation, float(np.median(seconds)), peak)


def rms(errors) -> float:
    """Return the root of the mean squared modulus."""
    return float(np.sqrt(np.mean(np.abs(errors) ** 2)))


def mean_square(errors) -> tuple[float, float]:
    """Return the mean squared error and its standard error; the first axis is the seed."""
    squares = (np.abs(errors) ** 2).reshape(len(errors), -1).mean(axis=1)
    return float(squares.mean()), float(squares.std(ddof=1) / np.sqrt(len(squares)))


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
