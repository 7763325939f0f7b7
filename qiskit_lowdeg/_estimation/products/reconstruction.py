"""The path under which version 1 of the JSON names ``Reconstruction``."""

from qiskit_lowdeg._whole_layer.reconstruction import Reconstruction as Reconstruction
