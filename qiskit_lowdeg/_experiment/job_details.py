"""What a result says about its job: when each setting ran, and with which options of the sampler.

``ExperimentData`` keeps nothing of a result but the bits and each circuit's metadata. So the
details are put into that metadata, under ``"job"``, before the framework sees the result.
"""

from __future__ import annotations

import json
import sys
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from qiskit.primitives import BitArray, PrimitiveResult, SamplerPubResult

from qiskit_lowdeg import _internals as internals
from qiskit_lowdeg._experiment.run_options import find, harmful_options


class _Loop(NamedTuple):
    """One loop over the shots. Each part is a PUB, with the places of the settings that ran."""

    start: Any
    stop: Any
    parts: list[tuple[int, Sequence[int]]]


def innermost(metadata: dict[str, Any]) -> dict[str, Any]:
    """Return a circuit's metadata from inside that of the batch experiments around it."""
    while "composite_metadata" in metadata:
        metadata = metadata["composite_metadata"][0]
    return metadata


def components(metadata: Any, path: tuple = ()) -> Iterator[tuple[tuple, dict[str, Any]]]:
    """Yield the metadata of each of our experiments in a circuit, with its place in a composite."""
    if not isinstance(metadata, dict):
        return
    if "checksum" in metadata and "settings" in metadata:
        yield path, metadata
    inner = metadata.get("composite_index", ()), metadata.get("composite_metadata", ())
    for index, part in zip(*inner, strict=False):
        yield from components(part, (*path, index))


def packed_bits(bits: BitArray) -> np.ndarray:
    """Return shape (settings, shots, bytes), with qubit q in bit q % 8 of byte q // 8."""
    return bits.array.reshape(-1, *bits.array.shape[-2:])[..., ::-1]


def kept_packed(pub: SamplerPubResult) -> SamplerPubResult:
    """Return the result of one of our PUBs such that a batch keeps its shots in the metadata.

    As the strings that a batch makes of them, they take twenty times the memory.
    """
    bits, metadata = getattr(pub.data, "c", None), pub.metadata.get("circuit_metadata", {})
    if not isinstance(bits, BitArray) or "independent" not in innermost(metadata):
        return pub
    innermost(metadata)["packed_memory"] = packed_bits(bits)
    return SamplerPubResult(internals.HiddenData(c=bits, shape=pub.data.shape), pub.metadata)


def describe_on_download() -> None:
    """Have IBM's client describe each of our results as it decodes it, whoever asks for it.

    A plain ``ExperimentData`` gives us no other sight of a result, and a second download is slow,
    or impossible if the job is private.
    """
    if "qiskit_ibm_runtime" in sys.modules:  # otherwise there are no such jobs
        internals.watch_downloads(describe)


def describe(result: Any, raw: str | None = None) -> None:
    """Add ``"job"`` to the first circuit of each of our experiments in a result, if it is absent.

    It holds ``timing``, as docs/formats.md describes it, and ``harmful``, the sampler's options
    that changed what was measured. ``raw`` is the service's answer, from which it was decoded.
    """
    if not isinstance(result, PrimitiveResult):
        return
    first: dict[tuple, dict[str, Any]] = {}
    settings: dict[tuple, list[list[int]]] = defaultdict(lambda: [[]] * len(result))
    for index, pub in enumerate(result):
        for path, metadata in components(pub.metadata.get("circuit_metadata")):
            first.setdefault(path, metadata)
            settings[path][index] = list(map(int, metadata["settings"]))
    if all("job" in metadata for metadata in first.values()):
        return
    harmful = harmful_options(find(result.metadata, "options"))
    if not harmful and any(pub.metadata.get("num_randomizations") for pub in result):
        harmful = {"twirling": "can turn coherent errors into Pauli errors"}
    loops = sorted(_loops(result, raw), key=lambda loop: loop.start)
    for path, metadata in first.items():
        metadata["job"] = {"timing": _timing(loops, settings[path]), "harmful": harmful}


def _loops(result: PrimitiveResult, raw: str | None) -> Iterator[_Loop]:
    for span in find(result.metadata, "execution.execution_spans") or ():  # the server's sampler
        ran = {pub: span.mask(pub).any(axis=-1) for pub in span.pub_idxs}
        yield _Loop(span.start, span.stop, [(i, np.flatnonzero(ran[i]).tolist()) for i in ran])
    chunks = find(result.metadata, "executor.chunk_timing") or ()
    # The client keeps only the size of each slice of a PUB, though the slice may have a stride.
    stated = find(json.loads(raw), "metadata.chunk_timing") if raw and len(chunks) else None
    done: dict[int, int] = defaultdict(int)
    for number, chunk in sorted(enumerate(chunks), key=lambda entry: entry[1].start):
        parts: list[tuple[int, Sequence[int]]] = []
        for place, part in enumerate(chunk.parts):
            given = stated[number]["parts"][place].get("element_range") if stated else None
            pub = part.idx_item
            parts.append((pub, range(*given or (done[pub], done[pub] + part.size))))
            done[pub] += part.size
        yield _Loop(chunk.start, chunk.stop, parts)


def _timing(loops: list[_Loop], settings: list[list[int]]) -> dict[str, Any]:
    """Return the timing of some PUBs' settings. Each counts in the loop in which it first ran."""
    waiting = [dict(enumerate(rows)) for rows in settings]
    pubs: list[list[int]] = [[] for _ in settings]
    chunks = []
    for start, stop, parts in loops:
        sizes = []
        for pub, places in parts:
            if rows := [waiting[pub].pop(place) for place in places if place in waiting[pub]]:
                pubs[pub] += rows
                sizes.append([pub, len(rows)])
        chunks.append({"start": start.isoformat(), "stop": stop.isoformat(), "parts": sizes})
    return {
        "start": chunks[0]["start"] if loops else None,
        "stop": max(loop.stop for loop in loops).isoformat() if loops else None,
        "chunks": chunks,
        "pubs": [[*ran, *rest.values()] for ran, rest in zip(pubs, waiting, strict=True) if loops],
    }
