"""Run the benchmarks, each in its own process, and print their Markdown tables."""

import argparse
import os
import pkgutil
import subprocess
import sys
from pathlib import Path

from benchmarks._measure import NOT_RUN, WITHOUT_PEERS

_FOLDER = Path(__file__).parent


def names() -> list[str]:
    """Return every benchmark, starting with the description of the machine."""
    found = [module.name for module in pkgutil.iter_modules([str(_FOLDER)])]
    return sorted((n for n in found if n[0] != "_"), key=lambda n: (n != "machine", n))


def replace_section(page: str, name: str, output: str) -> str:
    """Return the page with the output between ``<!-- name -->`` and ``<!-- /name -->``."""
    start, end = f"<!-- {name} -->", f"<!-- /{name} -->"
    if page.count(start) != 1 or page.count(end) != 1 or page.index(end) < page.index(start):
        raise ValueError(f"The page must hold {start} and then {end}, once each.")
    return f"{page.partition(start)[0]}{start}\n\n{output.strip()}\n\n{page[page.index(end) :]}"


def with_kept_rows(page: str, name: str, output: str) -> str:
    """Fill each row that was not run with the next row of that method in the page's section."""
    section = page.partition(f"<!-- {name} -->")[2].partition(f"<!-- /{name} -->")[0]
    old, lines = iter(section.splitlines()), []
    for line in output.splitlines():
        method = line.removesuffix(f" {NOT_RUN} |")
        is_left_out = method != line and method.count("|") == 2
        lines.append(next((r for r in old if r.startswith(method)), line) if is_left_out else line)
    return "\n".join(lines)


def run(name: str, quick: bool, ours: bool = False) -> str | None:
    """Show one benchmark's output as it comes; return it, or None if the benchmark failed."""
    code = f"import benchmarks.{name} as module; module.main(quick={quick})"
    # One thread for every method, unless the caller chose otherwise.
    threads = dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "RAYON_NUM_THREADS"], "1")
    peers = {WITHOUT_PEERS: "1"} if ours else {}
    lines = []
    with subprocess.Popen(
        [sys.executable, "-u", "-c", code],
        cwd=_FOLDER.parent,
        env={**threads, **os.environ, **peers, "PYTHONIOENCODING": "utf-8"},
        stdout=subprocess.PIPE,
        encoding="utf-8",
    ) as child:
        for line in child.stdout:
            print(line, end="", flush=True)
            lines.append(line)
    return None if child.returncode else "".join(lines)


def _cost(start: os.times_result) -> str:
    """Say what the children have taken since ``start``, and how busy the machine was."""
    now = os.times()
    cpu = now.children_user + now.children_system - start.children_user - start.children_system
    return (
        f"\nThe benchmark took {cpu:.0f} s of CPU in {now.elapsed - start.elapsed:.0f} s, and "
        f"ended at a load average of {os.getloadavg()[0]:.1f}."
    )


def main(arguments: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"of {', '.join(names())}")
    parser.add_argument("--quick", action="store_true", help="small sizes, to see that all runs")
    parser.add_argument("--update", type=Path, metavar="PAGE", help="refresh this page's tables")
    parser.add_argument("--ours", action="store_true", help="run no peer; the page keeps its rows")
    options = parser.parse_intermixed_args(arguments)
    if unknown := sorted(set(options.names) - set(names())):
        parser.error(f"no benchmark is named {', '.join(unknown)}; there are {', '.join(names())}")
    chosen, page = list(dict.fromkeys(["machine", *(options.names or names())])), options.update
    try:
        for name in chosen if page else ():
            replace_section(page.read_text("utf-8"), name, "")
    except (OSError, ValueError) as error:
        parser.error(str(error))
    failed = []
    for name in chosen:
        print(f"\n## {name}", flush=True)
        start = os.times()
        output = run(name, options.quick, options.ours)
        print(_cost(start), file=sys.stderr)
        if output is None:
            failed.append(name)
        elif page:
            note = "A quick run, too small to compare methods.\n\n" * options.quick
            text = page.read_text("utf-8")
            output = with_kept_rows(text, name, output.strip())
            page.write_text(replace_section(text, name, note + output), "utf-8")
    if failed:
        print(
            f"Failed: {', '.join(failed)}. If a peer is missing: pip install '.[benchmark]'",
            file=sys.stderr,
        )
    return int(bool(failed))


if __name__ == "__main__":
    sys.exit(main())
