import json
from pathlib import Path

import pytest


def test_size_and_cost_on_an_ibm_device_without_submitting(lowdeg, service):
    plan = "plan layer.qasm --backend ibm_manila --settings 6000 --shots 2000"
    facts = json.loads(lowdeg(f"{plan} --json").out)
    # IBM takes 10 million shots in a job, and charges 2 s a job and 0.35 ms a shot.
    assert (facts["shots"], facts["jobs"]) == (12_000_000, 2)
    assert facts["device_seconds"] == pytest.approx(2 * 2 + 12e6 * 0.35e-3, rel=0.01)
    assert facts["assumed_noise"] == "the backend's reported errors"
    assert "about 70 min" in lowdeg(plan).out
    assert not service.jobs


@pytest.mark.usefixtures("no_figures")
def test_a_run_reaches_the_planned_precision(lowdeg):
    options = "layer.qasm --backend fake_manila --qubits 4,3,0"
    facts = json.loads(lowdeg(f"plan {options} --precision 0.008 --json").out)
    assert facts["fidelity_stderr"] == pytest.approx(0.008 / 1.96, rel=0.01)
    same = json.loads(lowdeg(f"plan {options} --json --settings", facts["settings"]).out)
    assert same["fidelity_stderr"] == pytest.approx(facts["fidelity_stderr"])
    lowdeg(f"run {options} --seed 1 --settings", facts["settings"])
    fidelity = json.loads(Path("layer-run/result.json").read_text())["process_fidelity"]
    assert fidelity["stderr"] == pytest.approx(facts["fidelity_stderr"], rel=0.3)


@pytest.mark.slow
def test_with_no_size_the_default_cost_buys_a_deeper_and_tighter_run(lowdeg):
    Path("cz.qasm").write_text("qreg q[2]; cz q[0], q[1];")
    plan = "plan cz.qasm --backend fake_fez --json"
    chosen, by_hand = (json.loads(lowdeg(plan + more).out) for more in ("", " --settings 1024"))
    assert (by_hand["repetitions"], by_hand["shots_per_setting"]) == ([0, 1], 64)
    assert (chosen["interleave"], by_hand["interleave"]) == ("mixed", None)
    assert 0.97 < chosen["device_seconds"] / by_hand["device_seconds"] <= 1
    for name in "fidelity_stderr", "gate_stderr", "zz_angle_stderr":
        assert chosen[name] < by_hand[name] / 3


def test_seconds_and_interleave(lowdeg):
    out = lowdeg("plan layer.qasm --seconds 60 --repetitions 0,1,32 --interleave twirl").out
    rows = dict(line.strip().split("  ", 1) for line in out.splitlines() if line[2] != " ")
    assert rows["Interleave"].strip() == "twirl"
    assert rows["Repetitions"].strip() == "0,1,32 (recommended: 0,1,128,128,128)"
    assert rows["Device time"].strip().startswith("about 1 min 0 s")


def test_bare_repetition_and_twirled_depths_can_be_asked_for(lowdeg):
    Path("x.qasm").write_text("qreg q[1]; x q[0];")
    assert json.loads(lowdeg("plan x.qasm --json --interleave none").out)["interleave"] is None
    out = lowdeg("plan x.qasm --seconds 10 --twirled-repetitions 4,16").out
    assert "mixed" in out and "4,16, with the layer and without" in out


@pytest.mark.usefixtures("no_figures")
def test_a_run_from_seconds_is_mixed(lowdeg):
    Path("x.qasm").write_text("qreg q[1]; x q[0];")
    status, _, err = lowdeg("run x.qasm --backend aer --seconds 5 --seed 1")
    assert status == 0 and "and twirled 32,128,128" in err
    assert "not_adding_up" in Path("x-run/gates.csv").read_text()


def test_what_will_really_run_is_announced_once(lowdeg):
    Path("cz.qasm").write_text("qreg q[2]; cz q[0], q[1];")
    status, _, err = lowdeg("plan cz.qasm --backend fake_manila --shots 64")
    assert status == 0
    assert err.count("warning: 'cz' on physical qubits [0, 1] is not native") == 1


def test_a_dead_qubit_is_left_out_of_a_device_wide_plan(lowdeg):
    Path("wide.qasm").write_text("qreg q[127]; sx q[0];")
    status, out, err = lowdeg("plan wide.qasm --backend fake_sherbrooke --settings 200 --json")
    assert status == 0
    assert set(range(127)) - set(json.loads(out)["physical_qubits"]) == {84}
    assert err.count("Qubits [84] are left out") == 1


def test_nighthawks_rep_delay_is_in_the_quote(lowdeg):
    Path("cz.qasm").write_text("qreg q[2]; cz q[0], q[1];")
    plan = "plan cz.qasm --backend fake_berlin --settings 6144 --shots 512 --json"
    for option, wait, jobs in ("", 4e-3, 2), ("--rep-delay 1ms", 1e-3, 1):
        facts = json.loads(lowdeg(f"{plan} {option}").out)
        assert facts["jobs"] == jobs
        assert facts["device_seconds"] == pytest.approx(6144 * 512 * (wait + 1e-4), rel=2e-3)
