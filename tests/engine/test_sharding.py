"""The number of devices is fixed when JAX starts, so each case runs in processes of its own."""

import socket
import subprocess
import sys

import pytest
from support import ROOT

pytestmark = pytest.mark.slow

SCRIPT = [sys.executable, ROOT / "tests" / "engine" / "sharded_solves.py"]


@pytest.mark.parametrize("mode", ["explicit", "auto"])
def test_four_devices(mode):
    assert subprocess.run([*SCRIPT, mode], timeout=900).returncode == 0


@pytest.mark.exhaustive
def test_two_processes_over_loopback():
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = str(free.getsockname()[1])
    processes = [subprocess.Popen([*SCRIPT, "auto", port, rank]) for rank in "01"]
    try:
        assert [process.wait(timeout=900) for process in processes] == [0, 0]
    finally:
        for process in processes:
            process.kill()
