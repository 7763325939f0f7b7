import os
import re
import subprocess
import sys

import numpy as np
import pytest


@pytest.mark.skipif(os.name != "posix", reason="needs a pseudo-terminal")
@pytest.mark.slow
def test_the_demo_on_a_terminal_outside_the_checkout(tmp_path):
    import fcntl
    import pty
    import struct
    import termios

    ours, theirs = pty.openpty()
    fcntl.ioctl(theirs, termios.TIOCSWINSZ, struct.pack("4H", 24, 100, 0, 0))
    command = [sys.executable, "-m", "qiskit_lowdeg", "demo"]
    with subprocess.Popen(command, cwd=tmp_path, stdout=subprocess.PIPE, stderr=theirs) as process:
        os.close(theirs)
        screen = b""
        try:
            while chunk := os.read(ours, 4096):
                screen += chunk
        except OSError:  # Linux's way to say that the other end has closed
            pass
        os.close(ours)
        out = process.stdout.read().decode()
    assert process.returncode == 0
    assert re.search(rb"Simulating settings +[1-9][0-9]%", screen)
    assert not list(tmp_path.iterdir())

    exact = (np.cos(0.03) * np.cos(0.04) * (1 + np.sqrt(0.95)) / 2) ** 2 * 0.98
    fidelity = re.search(r"fidelity: (\S+) ± (\S+) \(planted: (\S+)\)", out)
    value, stderr, planted = map(float, fidelity.groups())
    assert planted == round(exact, 4)
    assert abs(value - exact) < 4 * stderr < 0.02
    for cause, size in ("over-rotation", 60), ("crosstalk", 80), ("bit flip", 2), ("decay", 5):
        row = re.search(rf"{cause} .* {size} \S+ +(\S+) ± (\S+) \S+ +yes", out)
        assert abs(float(row[1]) - size) < 4 * float(row[2])
