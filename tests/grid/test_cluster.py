import os
import signal
import time

import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
from distributed import Client, LocalCluster

import jaxcoexist as jc
from jaxcoexist.grid import cluster, tiles


@pytest.mark.slow
def test_a_cluster_survives_a_killed_worker_and_agrees(tmp_path, monkeypatch):
    # Defined here, as in a notebook, so that the workers cannot import it.
    class Mine(jc.Model):
        Y = jc.per_species(0)

        def factors(self, N, state):
            return {"C": jnp.sum(N)}

        def growth(self, factors):
            return 0.3 + self.Y * jnp.exp(-factors["C"])

    def compilations():
        from jaxcoexist.grid import cluster

        return cluster._job.cache_info().misses

    model, over = Mine(Y=5), dict.fromkeys(["Y1", "Y2"], np.linspace(3, 40, 36))
    settings = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(**settings) as workers, Client(workers, set_as_default=False) as client:
        original, submit, submitted, in_flight = cluster.results, client.submit, [], []
        monkeypatch.setattr(client, "submit", lambda *a, **k: submitted.append(1) or submit(*a, **k))

        def killing(*arguments):
            for count, finished in enumerate(original(*arguments), 1):
                in_flight.append(len(submitted) - count)
                if count == 5:
                    os.kill(next(iter(client.run(os.getpid).values())), signal.SIGKILL)
                yield finished

        monkeypatch.setattr(cluster, "results", killing)
        remote = jc.sweep(model, over, tile=25, client=client, store=tmp_path / "run.zarr").load()
        assert max(client.run(compilations).values()) == 1
    assert (len(in_flight), max(in_flight)) == (64, 4)
    xr.testing.assert_equal(remote, jc.sweep(model, over, tile=25))


def test_a_client_must_be_a_client():
    with pytest.raises(TypeError, match=r"dask\.distributed\.Client"):
        jc.sweep(jc.models.Lottery(1, 0.5), {}, client="tcp://127.0.0.1:8786")


def test_an_adaptive_cluster_sees_enough_work_to_grow(monkeypatch):
    def slow_tile(pickled, values):
        time.sleep(0.2)
        rates = {name: np.zeros((1, 2)) for name in ("rate", "rate_se", "status")}
        return rates | {"outcome": np.zeros(1), tiles.PATHS_TAKEN: np.array(["xla"])}

    monkeypatch.setattr(cluster, "compute_tile", slow_tile)
    settings = {"n_workers": 1, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with (
        LocalCluster(processes=False, protocol="tcp://", **settings) as workers,
        Client(workers, set_as_default=False) as client,
    ):
        adaptive = workers.adapt(minimum=1, maximum=4, interval="100ms", target_duration="1s")
        jc.sweep(jc.models.BevertonHolt(1, 5, 0, 1), {"Y1": np.arange(30)}, tile=1, client=client)
        assert max(change.get("n", 0) for _, change in adaptive.log) == 4


def test_the_queue_is_bounded_in_bytes():
    assert cluster._most_in_flight(10, 2**23, 2**12, may_grow=True) == 320
    assert cluster._most_in_flight(10, 2**23, 2**28, may_grow=True) == 20
    assert cluster._most_in_flight(10, 1, 1, may_grow=True) == 2000
