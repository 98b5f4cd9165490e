import json
import socket
import subprocess
import sys

import numpy as np
import pytest
from support import devices

import jaxout as jo


def reports(folder, *argument_lists):
    paths = [folder / f"report_{i}.json" for i in range(len(argument_lists))]
    children = [
        subprocess.Popen([sys.executable, devices.__file__, *map(str, (path, *arguments))])
        for path, arguments in zip(paths, argument_lists, strict=True)
    ]
    try:
        assert [child.wait(timeout=600) for child in children] == [0] * len(children)
    finally:
        for child in children:
            child.kill()
    return [json.loads(path.read_text()) for path in paths]


@pytest.fixture(scope="module")
def on_one_device():
    return devices.figures(2500)


@pytest.mark.slow
def test_several_devices_give_the_one_device_result_and_stacks_stay_sharded(
    on_one_device, tmp_path
):
    (report,) = reports(tmp_path, [])
    np.testing.assert_allclose(report["all"], on_one_device, rtol=1e-5)
    np.testing.assert_allclose(report["three"], on_one_device, rtol=1e-5)
    assert report["placements"] == [1] * 4
    for stack in report["stacks"]:
        assert stack["sharded"] == [True, True]
        assert not stack["gathers"]
        np.testing.assert_allclose(stack["values"], [stack["unsharded"]] * 2, rtol=1e-4)


@pytest.mark.slow
def test_two_processes_share_a_study_and_its_checkpoint(on_one_device, tmp_path):
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        port = free.getsockname()[1]
    path = tmp_path / "study.npz"
    for report in reports(tmp_path, [port, 0, path], [port, 1, path]):
        assert report["devices"] == 4
        assert {address.removeprefix("::ffff:") for address in report["addresses"]} == {"127.0.0.1"}
        np.testing.assert_allclose(report["all"], on_one_device, rtol=1e-5)
    assert jo.Study.load(path).replications == 2500
