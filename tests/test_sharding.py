"""Sharded solves against one device."""

import socket

import pytest

from tests.common import output_of, python

pytestmark = [pytest.mark.slow, pytest.mark.costly]


@pytest.mark.parametrize("axes", ["Auto", "Explicit"])
def test_several_devices(axes):
    assert "agreed" in output_of(python("-m", "tests.sharded", axes))


def test_two_processes():
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    processes = [python("-m", "tests.sharded", "Auto", port, rank) for rank in range(2)]
    try:
        assert all("agreed" in output_of(process) for process in processes)
    finally:
        for process in processes:
            process.kill()
