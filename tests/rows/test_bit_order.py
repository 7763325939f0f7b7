"""Data in another convention are named as such."""

import numpy as np
import pytest
from qiskit import QuantumCircuit

from qiskit_lowdeg import Settings, Snapshots, draw_settings, estimate_noise
from qiskit_lowdeg._layer import split_layer
from qiskit_lowdeg._rows.bit_order import likely_slip
from qiskit_lowdeg._rows.frames import without_frames
from qiskit_lowdeg.simulation import PlantedNoise, simulate

LAYER = QuantumCircuit(3)
LAYER.cx(0, 1)
BLOCKS = split_layer(LAYER)


def measured(deep_only=False, readout=0.03, count=800, **options):
    settings = draw_settings(LAYER, count, repetitions=(0, 1, 3), seed=1, **options)
    settings = settings._rows(settings.repetitions >= 3 * deep_only)
    noise = PlantedNoise(3).add_pauli_error("XZ", [0, 1], 0.02).add_readout_error(readout)
    return simulate(LAYER, noise, settings, 16, seed=2)


def slipped(data, slip):
    arrays, outcomes = data.settings._arrays()._asdict(), data.outcomes
    if slip == "reversed outcomes":
        outcomes = outcomes[..., ::-1]
    if slip == "reversed preparations":
        arrays.update(prep_basis=data.prep_basis[:, ::-1], prep_sign=data.prep_sign[:, ::-1])
    if slip == "reversed bases":
        arrays.update(meas_basis=data.meas_basis[:, ::-1])
    if slip in ("signs", "unknown signs"):
        outcomes = outcomes ^ data.settings.meas_sign[:, None]
    if slip == "unknown signs":
        arrays.update(meas_sign=None)
    if slip == "inverted outcomes":
        outcomes = 1 - outcomes
    if slip == "frames":
        outcomes = without_frames(data, BLOCKS).outcomes
    return Snapshots.from_settings(Settings(**arrays), outcomes)


SLIPS = "reversed outcomes", "reversed preparations", "reversed bases", "signs", "inverted outcomes"


@pytest.mark.parametrize("slip", [*SLIPS, "unknown signs", "frames", None])
def test_each_slip_is_told_from_the_others(slip):
    assert likely_slip(BLOCKS, slipped(measured(interleave="twirl"), slip)) == slip


@pytest.mark.parametrize("slip", [*SLIPS, None])
def test_slips_show_without_calibration_and_depth_one(slip):
    assert likely_slip(BLOCKS, slipped(measured(deep_only=True), slip)) == slip


def test_detectors_that_toss_coins_or_are_stuck_are_no_slip():
    data = measured(readout=0.49)
    stuck = np.repeat(data.settings.meas_sign[:, None], 16, axis=1)
    assert likely_slip(BLOCKS, data) is None
    assert likely_slip(BLOCKS, Snapshots.from_settings(data.settings, stuck)) is None


def test_the_first_warning_or_the_refusal_names_the_cause():
    noise = estimate_noise(LAYER, slipped(measured(), "signs"))
    assert "were not undone" in noise.warnings[0]
    assert noise.process_fidelity.warning == noise.warnings[0]
    with pytest.raises(ValueError, match="preparation labels in the reverse order"):
        estimate_noise(
            LAYER, slipped(measured(count=6000, design="pauli"), "reversed preparations")
        )
