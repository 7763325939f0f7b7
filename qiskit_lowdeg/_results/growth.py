"""How each block's error grows with the depth, as seen and as fitted."""

from __future__ import annotations

from itertools import chain

import numpy as np
import pandas as pd

from qiskit_lowdeg._fit.linearisation import axis_signs, chances_of
from qiskit_lowdeg._model.classical_bit import beside_resting_bits
from qiskit_lowdeg._model.fitted import FittedBlock
from qiskit_lowdeg._model.outcomes import OutcomeModel
from qiskit_lowdeg._selection import Findings
from qiskit_lowdeg._threads import in_threads
from qiskit_lowdeg._whole_layer.factor import Factor


def growth_table(findings: Findings) -> pd.DataFrame:
    """Return each block's infidelity to the repeated gate at each depth, as seen and as fitted."""
    rows = in_threads(lambda index: _growth(findings, index), range(len(findings.features)))
    return pd.DataFrame(
        chain(*rows), columns=["qubits", "repetitions", "infidelity", "stderr", "fitted"]
    )


def _growth(findings: Findings, index: int) -> list[tuple]:
    data, block, features = findings.data, findings.model.blocks[index], findings.features[index]
    if not isinstance(block, FittedBlock):
        return []
    repeated = block.twirled.repeated if block.twirled else block.model
    repeated = beside_resting_bits(repeated, block.links)
    outcomes, rows = OutcomeModel(repeated, block.links, block.deepest, data.kind), []
    settings = data.original.settings
    for depth in features.observed:
        sample, ideal = data.samples[depth], np.linalg.matrix_power(block.model.block.ptm, depth)
        reader = np.linalg.pinv(features.readout).T @ ideal / np.diag(features.preparation)
        reader[0] = 0
        dual = data.dual(depth, index, ideal, 1.0)
        seen = Factor(data, depth, index, reader[None] / len(ideal), features.observed[depth], dual)
        examples, classes = outcomes.alike(settings, sample.sources)
        means = outcomes.predict(settings, examples)[0][classes]
        means *= axis_signs(sample.snapshots.settings, sample.rows, features.qubits)
        gaps = (sample.frequencies(index) - chances_of(means)) * seen.table(slice(None))[:, :-1, 0]
        infidelity = 1 - 1 / len(ideal) - seen.mean.value[0]
        fitted = infidelity + sample.weights @ gaps.sum(axis=1)
        rows.append((features.qubits, depth, infidelity, seen.mean.stderr[0], fitted))
    return rows
