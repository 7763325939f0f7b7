"""Bad input is refused before anything runs, and ordinary input is not."""

import numpy as np
import pytest
from qiskit import QuantumCircuit, transpile
from qiskit.circuit import Parameter
from qiskit.primitives import StatevectorSampler
from qiskit.providers.basic_provider import BasicSimulator
from qiskit_aer import AerSimulator
from qiskit_experiments.framework import BatchExperiment, ExperimentData
from qiskit_ibm_runtime import SamplerV2

from qiskit_lowdeg import LowDegreeNoiseTomography
from tests.experiment.helpers import RecordingSampler, experiment_on, fake, layer_of

CX = layer_of(2, ("cx", 0, 1))


def with_control_flow():
    layer = QuantumCircuit(1, 1)
    with layer.if_test((0, 1)):
        layer.x(0)
    return layer


@pytest.mark.parametrize(
    ("layer", "message"),
    [
        (layer_of(2, ("measure_all",)), "measures or resets every qubit"),
        (layer_of(2, ("h", 1), ("reset", 1)), r"Qubits \[1\] meet 'h', 'reset'"),
        (with_control_flow(), "control flow"),
        (layer_of(1, ("rx", Parameter("theta"), 0)), "theta"),
        (layer_of(5, *(("cz", q, q + 1) for q in range(4))), r"cz on \[3, 4\]"),
        ("cx", "QuantumCircuit"),
    ],
)
def test_bad_layers(layer, message):
    with pytest.raises(ValueError, match=message):
        LowDegreeNoiseTomography(layer)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"physical_qubits": [3, 3]}, "3 is repeated"),
        ({"physical_qubits": [0, 1, 2]}, "3 entries.*2 qubits"),
        ({"physical_qubits": [0]}, "1 entries.*2 qubits"),
        ({"physical_qubits": [0, -1]}, "-1"),
        ({"physical_qubits": [0, 1.5]}, "1.5"),
        ({"backend": [0, 1]}, "must be a backend"),
        ({"num_settings": 3}, "too few"),
        ({"num_settings": 10**12}, "limit"),
        ({"num_settings": 100.5}, "100.5"),
        ({"repetitions": (0, 2)}, "include 1"),
        ({"repetitions": ()}, "empty"),
        ({"degree": 0}, "degree"),
        ({"design": "best"}, "'best'"),
        ({"seed": np.random.default_rng(1)}, "seed"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(ValueError, match=message):
        LowDegreeNoiseTomography(CX, **options)


def test_a_scan_past_the_limit_is_refused_at_once():
    with pytest.raises(ValueError, match="Paulis"):
        LowDegreeNoiseTomography(QuantumCircuit(156), degree=3)


@pytest.mark.parametrize(
    ("run", "analysis", "message"),
    [
        ({"shots": 0}, {}, "shots"),
        ({"shots": 10**8}, {}, "limit"),
        ({"meas_level": 1}, {}, "meas_level"),
        ({"init_qubits": False}, {}, "init_qubits"),
        ({}, {"coupling_map": [(0, 2)]}, "out of range"),
        ({}, {"duration": -1}, "duration"),
        ({}, {"site": "during"}, "'during'"),
        ({}, {"preparation_error": [0.1]}, "1 entries"),
    ],
)
def test_bad_options_cost_no_shots(run, analysis, message):
    experiment, sampler = experiment_on(CX), RecordingSampler(AerSimulator())
    experiment.analysis.set_options(**analysis)
    with pytest.raises(ValueError, match=message):
        experiment.run(sampler=sampler, **run)
    assert not sampler.jobs


@pytest.mark.parametrize(
    ("group", "name", "value"),
    [
        ("twirling", "enable_gates", True),
        ("twirling", "enable_measure", True),
        ("dynamical_decoupling", "enable", True),
        ("execution", "init_qubits", False),
        ("execution", "meas_type", "kerneled"),
    ],
)
def test_a_sampler_that_changes_the_experiment_is_refused(group, name, value):
    sampler = SamplerV2(AerSimulator(), options={group: {name: value}})
    with pytest.raises(ValueError, match=name):
        experiment_on(CX).run(sampler=sampler)


def test_a_sampler_without_a_backend_is_refused():
    with pytest.raises(ValueError, match="StatevectorSampler"):
        experiment_on(CX).run(sampler=StatevectorSampler())


def test_a_misspelt_analysis_option_is_an_error_unless_it_is_broadcast():
    experiment = experiment_on(CX, AerSimulator(), num_settings=4)
    with pytest.raises(ValueError, match="Did you mean 'preparation_error'"):
        experiment.analysis.set_options(site="before", preperation_error=0.01)
    with pytest.raises(ValueError, match="sight"):
        experiment.analysis.run(ExperimentData(), sight="before")
    assert experiment.analysis.options.site == "after"
    with pytest.warns(UserWarning, match="p0"):
        BatchExperiment([experiment]).analysis.set_options(p0=1, site="before", broadcast=True)
    assert experiment.analysis.options.site == "before"
    stored = {"cls": type(experiment.analysis), "options": {"sight": 1, "degree": 1}}
    assert experiment.analysis.from_config(stored).options.degree == 1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"shot": 5}, "Did you mean 'shots'"),
        ({"shot": 5, "backend_run": True}, "Did you mean 'shots'"),
        ({"method": "stabilizer", "sampler": SamplerV2(AerSimulator())}, "'method'"),
        *(
            ({name: value, "sampler": RecordingSampler(AerSimulator())}, f"'{name}'")
            for name, value in [("dry_run", True), ("max_execution_time", 9), ("rep_delay", 1e-4)]
        ),
        ({"dry_run": True, "backend": BasicSimulator()}, "'dry_run'"),
    ],
)
def test_a_run_option_that_would_be_ignored_is_an_error(options, message):
    with pytest.raises(ValueError, match=message):
        experiment_on(CX, AerSimulator(), num_settings=4).run(**options)


def test_transpile_options_are_named_as_unused():
    experiment = experiment_on(CX, AerSimulator(), num_settings=4)
    experiment.set_transpile_options(optimization_level=3)
    with pytest.warns(UserWarning, match="optimization_level"):
        experiment.run(analysis=None).block_for_results()


def test_a_hopeless_layer_is_announced():
    with pytest.warns(UserWarning, match="hopeless"):
        LowDegreeNoiseTomography(layer_of(40, ("t", range(40))))


def test_numpy_integers_and_ranges_are_ordinary():
    experiment = LowDegreeNoiseTomography(
        CX, None, np.array([4, 2]), num_settings=np.int16(9), repetitions=range(3), seed=np.uint8(1)
    )
    assert experiment.physical_qubits == (4, 2)
    assert [c.count_ops().get("cx", 0) for c in experiment.circuits()] == [0, 1, 2] * 3


def test_options_can_change_and_a_bad_change_changes_nothing():
    layer = CX.copy()
    experiment = experiment_on(layer, num_settings=4)
    layer.h(0)
    assert len(experiment.circuits()) == 4
    experiment.set_experiment_options(num_settings=6)
    with pytest.raises(ValueError, match="too few"):
        experiment.set_experiment_options(repetitions=(0, 1, 2, 4))
    with pytest.raises(AttributeError, match="num_setting "):
        experiment.set_experiment_options(num_setting=8)
    assert [c.count_ops().get("cx", 0) for c in experiment.circuits()] == [0, 1] * 3
    assert "h" not in experiment.circuits()[1].count_ops()


def test_a_device_wide_layer_keeps_the_listed_qubits():
    wide = transpile(layer_of(2, ("cz", 0, 1)), fake("FakeFez"), initial_layout=[41, 42])
    wide.barrier()
    wide.delay(10, 7)
    assert LowDegreeNoiseTomography(wide).num_qubits == 156
    kept = LowDegreeNoiseTomography(wide, physical_qubits=[43, 42, 41])
    assert kept._layer == layer_of(3, ("cz", 2, 1), ("barrier",))
    with pytest.raises(ValueError, match=r"'cz' on qubits \[41, 42\].*leaves out \[41\]"):
        LowDegreeNoiseTomography(wide, physical_qubits=[42, 43])
