"""The command's arguments."""

from __future__ import annotations

import argparse
import re
from importlib.metadata import version
from pathlib import Path
from typing import Any, NoReturn

from qiskit_lowdeg._report.text import one_line

#: The options that define a run, and which a resumed run therefore takes from its directory.
RUN_OPTIONS = (
    "backend",
    "fractional",
    "qubits",
    "distinct_layers",
    "seconds",
    "settings",
    "shots",
    "repetitions",
    "design",
    "interleave",
    "twirled_repetitions",
    "degree",
    "seed",
    "settings_per_job",
    "rep_delay",
    "dry_run",
)
_MAX_LISTED = 10_000


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, one_line(f"lowdeg: error: {message}. See '{self.prog} --help'.") + "\n")


def _integers(text: str) -> list[int]:
    """Read a list such as ``0,3,8-11``.

    >>> _integers("0, 3,8-11")
    [0, 3, 8, 9, 10, 11]
    """
    values: list[int] = []
    for item in re.split(r"[,\s]+", text.strip("()[], ")):
        match = re.fullmatch("([0-9]{1,9})(?:-([0-9]{1,9}))?", item)
        span = range(int(match[1]), int(match[2] or match[1]) + 1) if match else range(0)
        if not span:
            raise argparse.ArgumentTypeError(f"{text!r} is not a list like 0,3,8-11")
        if len(values) + len(span) > _MAX_LISTED:
            raise argparse.ArgumentTypeError(f"{text!r} lists more than {_MAX_LISTED} numbers")
        values += span
    return values


def _integers_or_none(text: str) -> list[int]:
    return [] if text == "none" else _integers(text)


def _count(text: str) -> int:
    if not re.fullmatch("0*[1-9][0-9]{0,17}", text.strip()):
        raise argparse.ArgumentTypeError(f"{text!r} is not a positive whole number")
    return int(text)


def _fraction(text: str) -> float:
    try:
        if 0 < float(text) < 1:
            return float(text)
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"{text!r} is not a number between 0 and 1")


def _seconds(text: str) -> float:
    """Read a time, in seconds unless it has a unit.

    >>> _seconds("250us"), _seconds("1e-3")
    (0.00025, 0.001)
    """
    match = re.fullmatch(
        r"([0-9]*\.?[0-9]+(?:[eE][-+]?[0-9]{1,2})?) ?([mnuµ]?)s?", text.strip()[:64]
    )
    if not match or len(text) > 64 or (match[2] and not text.strip().endswith("s")):
        raise argparse.ArgumentTypeError(f"{text!r} is not a time like 0.001, 250us or 84ns")
    return float(match[1]) / {"": 1, "m": 1e3, "u": 1e6, "µ": 1e6, "n": 1e9}[match[2]]


def _budget(text: str) -> float:
    if not (seconds := _seconds(text)):
        raise argparse.ArgumentTypeError(f"{text!r} is not a positive time")
    return seconds


def _pairs(text: str) -> list[list[int]]:
    """Read couplers such as ``0-1,1-2``, or ``none``.

    >>> _pairs("0-1, 4-1")
    [[0, 1], [4, 1]]
    """
    items = [] if text == "none" else re.split(r"[,\s]+", text.strip(", "))
    if not all(re.fullmatch("[0-9]{1,9}-[0-9]{1,9}", item) for item in items):
        raise argparse.ArgumentTypeError(f"{text!r} is not a list of pairs like 0-1,1-2")
    return [[int(qubit) for qubit in item.split("-")] for item in items]


def make_parser() -> argparse.ArgumentParser:
    """Return the parser. An option that was not given is None, and takes the library's default."""
    parser = _Parser(
        prog="lowdeg",
        description="Measure the coherent, stochastic and correlated noise of a layer of gates.",
        epilog="Start with 'lowdeg demo'. Each command has its own --help.",
    )
    parser.add_argument("--version", action="version", version=f"lowdeg {version('qiskit-lowdeg')}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND")

    def add(name: str, summary: str) -> argparse.ArgumentParser:
        description = f"{summary[0].upper()}{summary[1:]}."
        sub = commands.add_parser(name, help=summary, description=description, allow_abbrev=False)
        sub.add_argument("--debug", action="store_true", help="show the traceback of an error")
        return sub

    demo = add("demo", "find planted errors in a simulated layer of eight qubits")
    demo.add_argument("--seed", type=int, default=0, metavar="N", help="default: 0")
    _add_files(demo)

    plan = add("plan", "say what a run would cost and how precise it would be")
    _add_source(plan)
    _add_experiment(plan)
    plan.add_argument(
        "--precision",
        type=_fraction,
        metavar="X",
        help="choose the settings that give the layer's fidelity to ±X, with 95%% confidence",
    )
    for name, guess in ("gate", 0.005), ("readout", 0.01):
        text = f"the expected {name} error; default: the device's own, or {guess}"
        plan.add_argument(f"--{name}-error", type=float, metavar="P", help=text)
    plan.add_argument("--json", action="store_true", help="print JSON")

    run = add("run", "run the experiment on a layer, store the data and analyse them")
    source = _add_source(run)
    source.add_argument("--resume", type=Path, metavar="DIR", help="finish an interrupted run")
    run.add_argument("--out", type=Path, metavar="DIR", help="a new directory; default: LAYER-run")
    run.add_argument("-y", "--yes", action="store_true", help="spend device time without asking")
    run.add_argument(
        "--dry-run",
        action="store_true",
        default=None,
        help="have IBM's service check the jobs, without running them on the device",
    )
    run.add_argument(
        "--max-execution-time",
        type=_count,
        metavar="SECONDS",
        help="have IBM's service stop any job that takes more device time",
    )
    _add_experiment(run)

    export = add("export", "write the circuits as OpenQASM, to run them with other software")
    export.add_argument("layer", type=Path, metavar="LAYER", help="an OpenQASM 2 or 3 or QPY file")
    export.add_argument(
        "--out", type=Path, metavar="DIR", help="a new directory; default: LAYER-export"
    )
    export.add_argument(
        "--barriers",
        action=argparse.BooleanOptionalAction,
        help="keep a compiler from merging the steps; Cirq needs --no-barriers; default: yes",
    )
    _add_experiment(export)
    export.set_defaults(whole_device=False)

    analyze = add("analyze", "analyse stored data")
    analyze.add_argument(
        "data",
        type=Path,
        metavar="DATA",
        help="the directory of a run or an export, a snapshots file, or a table of counts "
        "(.csv, .csv.gz or .xlsx)",
    )
    _add_analysis(analyze)
    _add_files(analyze)

    compare = add("compare", "list what has changed between two runs").add_argument
    compare("first", type=Path, metavar="FIRST", help="the directory of a run")
    compare("second", type=Path, metavar="SECOND", help="that of another, on the same qubits")
    compare("--false-alarm", type=_fraction, metavar="P", help="for the whole list; default: 0.05")
    compare("--csv", type=Path, metavar="FILE", help="every change; - is standard output")
    compare("--force", action="store_true", help="overwrite that file if it exists")
    return parser


def _add_source(parser: argparse.ArgumentParser) -> Any:
    source = parser.add_mutually_exclusive_group(required=True)
    source.add_argument(
        "layer", type=Path, nargs="?", metavar="LAYER", help="an OpenQASM 2 or 3 or QPY file"
    )
    source.add_argument(
        "--whole-device",
        action="store_true",
        help="measure every coupler, pulse and wait of the backend, or of --qubits",
    )
    return source


def _add_degree(group: Any) -> None:
    group.add_argument(
        "--degree", type=_count, metavar="N", help="the most qubits in one error; default: 2"
    )


def _add_experiment(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("the experiment")
    add = group.add_argument
    add("--backend", metavar="NAME", help="aer (noiseless), fake_fez, ibm_... or mock_...")
    add("--account", metavar="NAME", help="a saved IBM account other than the default")
    add("--fractional", action="store_true", default=None, help="use IBM's fractional gates")
    add("--qubits", type=_integers, metavar="LIST", help="the physical qubits, as in 0,3,8-11")
    add(
        "--distinct-layers",
        action="store_true",
        default=None,
        help="take LAYER as a whole circuit, and measure its layers, pulses and waiting",
    )
    add("--design", choices=("balanced", "pauli", "uniform"), help="how bases are drawn")
    add(
        "--interleave",
        choices=("mixed", "z", "twirl", "none"),
        help="the Paulis between the repetitions; mixed has rows with Z frames and twirled rows",
    )
    _add_degree(group)
    add("--seed", type=int, metavar="N", help="fixes the settings, and a simulator's shots")
    add("--settings-per-job", type=_count, metavar="N", help="split the run into smaller jobs")
    add("--rep-delay", type=_seconds, metavar="TIME", help="the wait between shots, as in 250us")
    add = parser.add_argument_group(
        "its size",
        "With none of these, each layer gets the best run that costs what 1024 settings of 64 "
        "shots do: about 25 s on a Heron. The defaults below hold for a size that is set by hand.",
    ).add_argument
    add(
        "--seconds",
        type=_budget,
        metavar="N",
        help="the device time to spend in all; it chooses the depths, settings and shots",
    )
    add("--settings", type=_count, metavar="N", help="random settings in all; default: 1024")
    add("--shots", type=_count, metavar="N", help="shots per setting; default: 64")
    add(
        "--repetitions",
        type=_integers,
        metavar="LIST",
        help="uses of the layer; default: 0,1, or 0,1,2,4,...,64 in a mixed run",
    )
    add(
        "--twirled-repetitions",
        type=_integers_or_none,
        metavar="LIST",
        help="the depths of a mixed run's twirled rows, or 'none'; default: 32,128,128",
    )


def _add_analysis(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("the analysis")
    add = group.add_argument
    add("--layer", type=Path, metavar="FILE", help="the layer, unless DATA is a run's directory")
    add("--qubits", type=_integers, metavar="LIST", help="the physical qubits, as in 0,3,8-11")
    _add_degree(group)
    add(
        "--site",
        choices=("after", "before", "gate"),
        help="where the noise acts, or 'gate' for each noisy gate's chi matrix; default: after",
    )
    add(
        "--coupling-map",
        type=_pairs,
        metavar="PAIRS",
        help="the couplers, as in 41-42,42-43, or 'none'; default: those stored with the data",
    )
    add(
        "--slow-noise",
        action=argparse.BooleanOptionalAction,
        help="fit frequency noise that is constant within a shot; default: yes",
    )
    add(
        "--duration",
        type=_seconds,
        metavar="TIME",
        help="of one layer, as in 84ns; default: stored",
    )
    add(
        "--bit-order",
        choices=("qiskit", "reversed"),
        help="whether a table's outcomes have qubit 0 on the right (the default) or on the left",
    )
    add("--preparation-error", type=float, metavar="P", help="if known; else it is bounded")
    add("--false-alarm", type=_fraction, metavar="P", help="for the whole scan; default: 0.05")


def _add_files(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("output files (- is standard output)").add_argument
    add("--html", type=Path, metavar="FILE", help="a self-contained report")
    add("--json", type=Path, metavar="FILE", help="the results")
    add("--csv", type=Path, metavar="FILE", help="every error term")
    add("--gates-csv", type=Path, metavar="FILE", help="each gate's infidelity")
    add("--force", action="store_true", help="overwrite these files if they exist")


def given(args: argparse.Namespace, *names: str, **renamed: str) -> dict[str, Any]:
    """Return the options that the user gave, by the library's names for them."""
    names_of = {name: name for name in names} | renamed
    values = {keyword: getattr(args, name) for keyword, name in names_of.items()}
    return {keyword: value for keyword, value in values.items() if value is not None}
