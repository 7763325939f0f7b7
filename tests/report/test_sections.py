from qiskit_lowdeg._cli import gate_chi
from qiskit_lowdeg.simulation import PlantedNoise
from tests.results.cases import layer_of, learn


def test_the_letters_of_a_directed_gates_chi_follow_its_qubits(capsys):
    gate_chi.deliver(learn(layer_of(2, ("cx", 1, 0)), PlantedNoise(2), 400, 8, site="gate"), {}, {})
    rows = [line.split() for line in capsys.readouterr().out.splitlines() if " cx " in line]
    assert {(row[1], row[2]) for row in rows} == {("1", "0")}
    # CX = (II + ZI + IX - ZX) / 2, with the control first.
    diagonal = {row[4] for row in rows if row[3] == f"{row[4]}," and row[-1] == "0.250"}
    assert diagonal == {"II", "ZI", "IX", "ZX"}
