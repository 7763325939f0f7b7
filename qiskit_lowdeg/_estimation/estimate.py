"""The path under which version 1 of the JSON names ``Estimate``."""

from qiskit_lowdeg._estimate import Estimate as Estimate
