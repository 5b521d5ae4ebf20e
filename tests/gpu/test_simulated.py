"""Where there is no GPU, the tests of one run on a simulated device, in a process of their own."""

import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import torch

HERE = Path(__file__).parent


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["cuda", "mps"])
def test_the_gpu_tests_pass_on_a_simulated_device(kind):
    if torch.backends.cuda.is_built() or torch.backends.mps.is_built() or sys.platform != "linux":
        pytest.skip(
            "the simulated device needs Linux and a CPU-only torch; a real GPU runs these tests itself"
        )
    if shutil.which("g++") is None:
        pytest.skip("the simulated device is compiled with g++, which is not installed")
    files = sorted(HERE.glob(f"test_{kind}*.py"))
    command = [sys.executable, HERE / "simulated.py", kind, *files, "-q", "-pno:cacheprovider"]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout[-6000:] + done.stderr[-2000:]
    assert " passed" in done.stdout.splitlines()[-1]
