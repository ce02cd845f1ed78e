import os
import subprocess
import sys

import pytest

from tvmodel._runtime import cache

SCRIPT = """
import os, signal, threading
import numpy as np
from tvmodel.linalg.csr import CSR, merge

labels = np.random.default_rng(0).permutation(1_000_000)
rows = CSR(np.arange(len(labels) + 1), labels, np.ones(len(labels)))
merge(rows, labels, labels, len(labels))
signal.signal(signal.SIGINT, signal.default_int_handler)
try:
    threading.Timer(0.005, os.kill, (os.getpid(), signal.SIGINT)).start()
    for _ in range(1_000):
        merge(rows, labels, labels, len(labels))
except KeyboardInterrupt:
    print("interrupted", signal.getsignal(signal.SIGINT) is signal.default_int_handler)
"""


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals")
def test_ctrl_c_during_a_kernel_that_returns_a_tuple_does_not_crash_the_process():
    command = [sys.executable, "-c", SCRIPT]
    done = subprocess.run(command, cwd=cache.PACKAGE.parent, capture_output=True, text=True)
    assert (done.returncode, done.stdout) == (0, "interrupted True\n")
