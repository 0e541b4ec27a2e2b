"""Windows on other processes give the serial result."""

import os
import signal

import joblib
import pandas as pd
import pytest
from dask.distributed import Client, LocalCluster, WorkerPlugin
from support import day

from pandapower_mcse import estimate_mc_series


def _assert_serial(**options):
    net, readings, _ = day()
    result = estimate_mc_series(net, readings, window=4, n_jobs=2, **options)
    with joblib.parallel_config(backend="sequential"):
        serial = estimate_mc_series(net, readings, window=4, **options)
    pd.testing.assert_frame_equal(result.res_bus, serial.res_bus, atol=1e-10)
    pd.testing.assert_frame_equal(result.status, serial.status)


@pytest.mark.parametrize("backend", ["loky", "threading", "multiprocessing"])
@pytest.mark.slow
def test_joblib(backend):
    with joblib.parallel_config(backend=backend):
        _assert_serial(profiles={("ext_grid", "vm_pu"): pd.DataFrame({0: [1.0, 1.02]}, [0, 9])})


@pytest.mark.filterwarnings("ignore::UserWarning:distributed")
@pytest.mark.slow
def test_a_dask_cluster_also_when_a_worker_is_killed(tmp_path):
    marker = tmp_path / "killed"

    class DiesAtItsFirstWindow(WorkerPlugin):
        def transition(self, key, start, finish, **_):
            if finish == "executing" and not marker.exists():
                marker.write_text(str(os.getpid()))
                os.kill(os.getpid(), signal.SIGKILL)

    local = {"host": "127.0.0.1", "dashboard_address": None, "local_directory": tmp_path}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **local) as cluster,
        Client(cluster) as client,
        joblib.parallel_config(backend="dask"),
    ):
        workers = set(client.run(os.getpid).values())
        _assert_serial()
        client.register_plugin(DiesAtItsFirstWindow())
        _assert_serial()
    assert int(marker.read_text()) in workers
