"""``python -m qiskit_lowdeg`` is the ``lowdeg`` command."""

import sys

from qiskit_lowdeg._cli import main

if __name__ == "__main__":
    sys.exit(main())
