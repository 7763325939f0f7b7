"""The sizes of every error on a few transmons, drawn around those of a good device.

Frequencies are in hertz, times in seconds, and angles are θ of exp(-iθP/2). The coherence times,
the static ZZ and the total errors of gates and readout are near those that IBM reports for a Heron
r3. How those totals divide, and every other size, is assumed.
"""

from itertools import combinations
from typing import NamedTuple

import numpy as np

#: What a size belongs to. A coupler's is a symmetric matrix, and a pair's is one with a direction.
QUBIT, COUPLER, PAIR = "qubit", "coupler", "pair"
_SPREAD = np.log(1.4)
#: The trajectories reach no longer T2 than 1.93 T1; see ``kernel.DECAY_STEP``.
_LONGEST_T2 = 1.9
#: The drift is a sum of tones with equal power in each octave between these frequencies.
_DRIFT_BAND, _DRIFT_TONES = (1 / 240, 4.0), 40


class Size(NamedTuple):
    """A signed size is normal, with ``typical`` as its deviation. Others are log-normal."""

    typical: float
    place: str = QUBIT
    signed: bool = False


SIZES = {
    "t1": Size(250e-6),
    "t2": Size(250e-6),
    "zz": Size(4e3, COUPLER),  # E11 - E10 - E01 + E00
    "detuning": Size(6e3, signed=True),
    # The deviations of a frequency that is redrawn for every shot; that drifts along the run; and
    # that is redrawn at random moments, on average after memory_time.
    "slow_noise": Size(2e3),
    "drift": Size(2.5e3),
    "memory_noise": Size(0.0),
    "memory_time": Size(10e-6),
    # The errors of cz and rzz. Depolarising is the chance of a Pauli other than the identity.
    "gate_depolarising": Size(1e-3, COUPLER),
    "gate_z": Size(8e-3, PAIR, signed=True),  # [the qubit that turns, its partner]
    "gate_zz": Size(6e-3, COUPLER, signed=True),
    "gate_zz_noise": Size(1e-3, COUPLER),  # its deviation between shots
    "leakage": Size(1e-3, COUPLER),  # the share of |11> that goes to |20>
    "swap": Size(0.015, COUPLER),  # the amplitude with which |01> and |10> mix
    # The errors of sx and x. An over-rotation is a share of the angle.
    "sx_over_rotation": Size(5e-3, signed=True),
    "x_over_rotation": Size(5e-3, signed=True),
    "pulse_depolarising": Size(1.2e-4),
    "spill": Size(0.0, PAIR),  # [driven, victim]: the off-resonant rotation for each quarter turn
    "preparation": Size(3e-3),
    "reset_failure": Size(0.0),  # the chance to start as the previous shot ended
    # The errors of a measurement. Decay during its first half makes more wrong records.
    "misread_0": Size(2e-3),
    "misread_1": Size(2e-3),
    "measure_flip": Size(5e-4),
    "readout_crosstalk": Size(2e-3, PAIR),  # [measured, other]: more misreads if that is excited
    "measure_turn": Size(0.03, PAIR, signed=True),  # [measured, victim]: a Z angle
    "measure_dephasing": Size(1e-3, PAIR),  # [measured, victim]: the chance of a Z error
}
_TIMES = "t1", "t2", "memory_time"


class Chip:
    """Has an array for each name in ``SIZES``. The arguments are those of ``Device``.

    Attributes:
        levels: Two for each qubit, or three if a gate can make it leak.
        leak_beat: In rad/s, how fast the phase of a coupler's leakage advances. Likewise
            ``swap_beat`` and ``spill_beat``.
        leaked_phase: The phase that a gate gives to the partner of a leaked qubit.
    """

    def __init__(self, num_qubits, seed, couplers, ideal, sizes):
        if unknown := sorted(sizes.keys() - SIZES.keys()):
            raise ValueError(f"There are no sizes {unknown}. There are {list(SIZES)}.")
        line = [(q, q + 1) for q in range(num_qubits - 1)]
        self.num_qubits = num_qubits
        self.couplers = sorted({tuple(sorted(c)) for c in (line if couplers is None else couplers)})
        self._coupled = np.zeros((num_qubits, num_qubits))
        for a, b in self.couplers:
            self._coupled[a, b] = self._coupled[b, a] = 1
        # Everything is always drawn, so that to set one size changes no other.
        rng = np.random.default_rng([seed, 0])
        for name, size in SIZES.items():
            draw = self._draw(rng.standard_normal, size.place)
            values = size.typical * (draw if size.signed else np.exp(_SPREAD * draw))
            if ideal:
                values[:] = np.inf if name in _TIMES else 0.0
            setattr(self, name, values if size.place == QUBIT else values * self._coupled)
            if name in sizes:
                self._set(name, sizes[name])
        self.t2 = np.minimum(self.t2, _LONGEST_T2 * self.t1)
        beats = (2 * np.pi * (50e6 + 150e6 * self._draw(rng.random, COUPLER)) for _ in range(3))
        self.leak_beat, self.swap_beat, self.spill_beat = beats
        self.leaked_phase = 2 * np.pi * self._draw(rng.random, COUPLER)
        octaves = np.geomspace(*_DRIFT_BAND, _DRIFT_TONES)
        self._tones = 2 * np.pi * octaves * rng.uniform(0.92, 1.08, (num_qubits, _DRIFT_TONES))
        self._tone_phases = rng.uniform(0, 2 * np.pi, self._tones.shape)
        leaky = {self.leaker_first(*pair)[0] for pair in self.couplers if self.leakage[pair]}
        self.levels = tuple(3 if q in leaky else 2 for q in range(num_qubits))
        pairs = combinations(range(num_qubits), 2)
        self.zz_pairs = [pair for pair in pairs if self._coupled[pair] or self.zz[pair]]

    def _draw(self, draw, place):
        values = draw((self.num_qubits,) * (1 if place == QUBIT else 2))
        return np.triu(values) + np.triu(values, 1).T if place == COUPLER else values

    def _set(self, name, given):
        values, place = getattr(self, name), SIZES[name].place
        if not isinstance(given, dict):
            values[:] = given if place == QUBIT else given * self._coupled
            return
        for where, value in given.items():
            if np.shape(where) != (() if place == QUBIT else (2,)):
                raise ValueError(f"{name} belongs to a {place}, which {where!r} is not.")
            values[where] = value
            if place == COUPLER:
                values[where[::-1]] = value

    @staticmethod
    def leaker_first(a, b):
        """Order a gate's qubits so that the first is the one that can leak: the odd one."""
        return tuple(sorted((a, b), key=lambda q: (q % 2, q), reverse=True))

    def drift_at(self, times):
        """Return how far each frequency has drifted, with shape (qubits, times)."""
        phases = self._tones[..., None] * np.asarray(times) + self._tone_phases[..., None]
        return self.drift[:, None] * np.sqrt(2 / _DRIFT_TONES) * np.cos(phases).sum(axis=1)
