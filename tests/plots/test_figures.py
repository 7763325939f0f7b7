import io
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from matplotlib.figure import Figure
from matplotlib.text import Text
from qiskit import QuantumCircuit
from qiskit.transpiler import CouplingMap

from qiskit_lowdeg import estimate_noise
from qiskit_lowdeg.plots import plot_chi, plot_device_map, plot_errors, plot_growth
from qiskit_lowdeg.plots._standard import standard_figures
from qiskit_lowdeg.simulation import PlantedNoise
from tests.results.cases import (
    HOSTILE,
    learn,
    named_gate,
    repeated,
    significant,
    three_qubits,
    undetermined,
)
from tests.results.reported_device import calibrated

LINE = CouplingMap.from_line(12)


def texts(figure):
    return [text.get_text() for text in figure.findobj(Text)]


def ticks(labels):
    return [label.get_text() for label in labels]


def test_the_map_colours_gates_and_joins_the_right_physical_qubits():
    noise = three_qubits()
    figure = plot_device_map(noise, LINE)
    axes, bar = figure.axes
    at = {t.get_text(): np.array(t.get_position()) for t in axes.texts}
    assert "5" in at and "7" not in at  # cut to the layer's surroundings
    # XZ on physical (3, 1) is labelled in ascending order; YY is on (4, 1).
    (label,) = [name for name in at if name.startswith("ZX ")]
    error = 1000 * significant(noise)["coherent", "XZ", (1, 2)].stderr
    assert label.split()[2] == "mrad"
    assert float(label.split()[1]) == pytest.approx(-150, abs=4 * error + 5)  # two digits are shown
    kinds = {line.get_label(): line.get_color() for line in figure.legends[0].get_lines()}
    arcs = {line.get_color(): line.get_xydata() for line in axes.lines if len(line.get_xdata()) > 2}
    assert len(arcs) == 2
    for kind, ends in ("other rotation", "13"), ("flip", "14"):
        arc = arcs[kinds[kind]]
        for name in ends:
            assert np.linalg.norm(arc[[0, -1]] - at[name], axis=1).min() < 0.45
    fills = axes.collections[-1]
    for row in noise.gates().itertuples():
        point = at[str(row.physical_qubits[0])]
        index = [path.contains_point(point) for path in fills.get_paths()].index(True)
        scale = bar._colorbar.mappable
        assert fills.get_facecolor()[index] == pytest.approx(scale.to_rgba(100 * row.infidelity))


def test_errors_stand_in_their_panel_with_their_bars():
    noise = three_qubits()
    coherent, stochastic = plot_errors(noise).axes
    assert ticks(coherent.get_yticklabels())[:2] == ["XZ rotation on 3, 1", "Y rotation on 3"]
    assert ticks(stochastic.get_yticklabels())[:2] == ["Z shift on 4", "YY flip on 4, 1"]
    for axes, key, factor in [
        (coherent, ("coherent", "XZ", (1, 2)), 1000),
        (stochastic, ("nonunital", "Z", (0,)), 100),
    ]:
        row = significant(noise)[key]
        ends = axes.containers[0].lines[2][0].get_segments()[0][:, 0]
        assert ends / factor == pytest.approx([row.value - row.stderr, row.value + row.stderr])
    assert plot_errors(noise, count=1).axes[0].get_title().startswith("Coherent: largest 1 of")


def test_chi_is_labelled_in_the_order_of_the_listed_qubits():
    figure = plot_chi(three_qubits(), [1, 2])
    assert "physical qubits 3, 1" in figure.get_suptitle()
    imaginary = next(axes for axes in figure.axes if axes.get_title() == "Imaginary part")
    labels, image = ticks(imaginary.get_xticklabels()), imaginary.images[0].get_array()
    assert image[0, labels.index("XZ")] == pytest.approx(-0.15 / 2, abs=0.01)
    assert image[0, labels.index("YI")] == pytest.approx(0.12 / 2, abs=0.01)
    dots = imaginary.lines[0].get_xydata().tolist()
    assert [labels.index("XZ"), 0] in dots and [labels.index("ZX"), 0] not in dots


@pytest.mark.filterwarnings("ignore:The kept Paulis leave out")
def test_chi_of_a_reconstruction_and_of_many_paulis():
    assert "X1 Z2" in texts(plot_chi(three_qubits().reconstruct()))
    shown = ticks(plot_chi(three_qubits(), range(3)).axes[0].get_xticklabels())
    assert len(shown) == 32 and {"III", "IXZ", "YIY"} <= set(shown)


def test_growth_shows_the_accumulated_infidelity():
    (axes,) = plot_growth(repeated()).axes
    depths, percent = axes.containers[0].lines[0].get_data()
    kept = (1 - 0.005) ** np.array(depths, float)
    truth = 1 - kept * np.cos(0.015 * np.array(depths, float)) ** 2 - (1 - kept) / 16
    assert list(depths) == [1, 2, 4, 8]
    assert np.array(percent, float) / 100 == pytest.approx(truth, abs=0.006)
    assert ticks(axes.get_legend().get_texts()) == ["cz on 41, 42"]


def test_a_gate_name_stays_text_and_threads_draw_at_once():
    noise = named_gate()
    assert not noise.warnings

    def draw(_):
        figures = standard_figures(noise)
        for figure in figures.values():
            figure.savefig(io.BytesIO(), format="svg")
        return figures

    with ThreadPoolExecutor(2) as pool:
        for figures in pool.map(draw, range(2)):
            assert list(figures) == ["device_map", "errors", "chi", "growth"]
            assert f"{HOSTILE} on 0" in texts(figures["growth"])
            assert HOSTILE in figures["chi"].get_suptitle()


def test_only_the_figures_that_the_data_support_are_attached():
    whole = estimate_noise(repeated().layer, repeated().snapshots, site="gate")
    assert list(standard_figures(whole)) == ["chi"]
    assert list(standard_figures(undetermined())) == ["device_map", "errors", "chi"]
    quiet = learn(QuantumCircuit(1), PlantedNoise(1), 300, 16, repetitions=(1,))
    figures = standard_figures(quiet, [[3, 4]])
    assert list(figures) == ["device_map", "errors", "chi"]
    for figure in figures.values():
        assert "includes preparation and readout error" in figure.get_suptitle()
        assert figure._repr_png_().startswith(b"\x89PNG")


def test_figures_can_be_panels_of_the_users_own():
    page = Figure(figsize=(8, 8), layout="constrained")
    top, bottom = page.subfigures(2)
    assert plot_device_map(three_qubits(), figure=top) is top
    plot_errors(three_qubits(), figure=bottom)
    page.savefig(io.BytesIO(), format="svg")
    assert len(top.axes) == len(bottom.axes) == 2


@pytest.mark.slow
def test_pyplot_is_not_loaded():
    code = "import sys, qiskit_lowdeg.plots; sys.exit('matplotlib.pyplot' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


def test_bad_input():
    noise = three_qubits()
    for draw, message in [
        (lambda: plot_errors(noise.errors()), "Give a NoiseEstimate, not DataFrame"),
        (lambda: plot_errors(noise, count=0), "count"),
        (lambda: plot_errors(noise, figure=Figure().subplots()), "not Axes"),
        (lambda: plot_device_map(noise, [0, 1]), "coupling_map must be"),
        (lambda: plot_device_map(noise, [(0, 1, 2)]), "coupling_map must be"),
        (lambda: plot_chi(noise, [4]), "4"),
        (lambda: plot_growth(noise), "applied only once"),
    ]:
        with pytest.raises(ValueError, match=message):
            draw()


def test_zz_on_every_coupler_is_a_bar_whose_width_gives_its_size():
    planted = PlantedNoise(12)
    for qubit in range(11):
        planted.add_rotation("ZZ", [qubit, qubit + 1], 0.32 if qubit == 4 else 0.08)
    noise = learn(QuantumCircuit(12), planted, 2000, 64, coupling_map=LINE, duration=1e-6)
    figure = plot_device_map(noise)
    bars = [line for line in figure.axes[0].lines if line.get_linestyle() == "-"]
    bars.sort(key=lambda line: line.get_xdata()[0])
    assert [np.ptp(line.get_ydata()) for line in bars] == [0] * 11
    widths = np.array([line.get_linewidth() for line in bars])
    angles = np.array([significant(noise)["coherent", "ZZ", (q, q + 1)].value for q in range(11)])
    assert widths / widths[4] == pytest.approx(np.sqrt(angles / angles[4]))
    (label,) = [text for text in texts(figure) if text.startswith("ZZ 1")]
    assert label == f"ZZ {round(angles[4] / np.pi * 1e3, -1):.0f} kHz"  # θ = π × frequency × 1 µs
    assert "300 mrad (ZZ: 95 kHz)" in texts(figure)


def test_the_map_marks_the_gate_that_is_worse_than_reported():
    (axes, _) = plot_device_map(calibrated()).axes
    at = {text.get_text(): np.array(text.get_position()) for text in axes.texts}
    ((star,),) = [line.get_xydata() for line in axes.lines if line.get_marker() == "*"]
    assert np.linalg.norm(star - at["13"]) < 0.5


def test_chi_takes_physical_qubits():
    title = plot_chi(three_qubits(), physical_qubits=[3, 1]).get_suptitle()
    assert "physical qubits 3, 1" in title


def test_the_figures_show_a_gates_direction():
    axes = plot_device_map(three_qubits()).axes[0]  # a CX from physical qubit 3 to 4
    at = {text.get_text(): np.array(text.get_position()) for text in axes.texts}
    (arrowhead,) = [patch for patch in axes.patches if len(patch.get_path().vertices) == 4]
    tip, *base = arrowhead.get_xy()[:3]
    assert (tip - np.mean(base, axis=0)) @ (at["4"] - at["3"]) > 0
    assert "cx on physical qubits 3, 4" in plot_chi(three_qubits()).get_suptitle()
