"""Threads, processes, a cluster and forks all give the serial result."""

import multiprocessing
import os
import pickle
from concurrent.futures import ThreadPoolExecutor

import difftune_mpc as dm
import joblib
import numpy as np
import pytest
from distributed import Client, LocalCluster
from plants import KillsItsWorkerOnce, Unicycle

STARTS = np.random.default_rng(0).normal(size=(40, 3))


@pytest.fixture(scope="module")
def history(mpc, task, loss):
    tasks = [dm.Task(0.2 * x0, task.x_ref, 20 + i) for i, x0 in enumerate(STARTS[:4])]

    def history(plant, **options):
        result = dm.tune(mpc, tasks, loss, 3, plant=plant, seed=5, progress=False, **options)
        return [(*episode.theta, episode.loss) for episode in result.history]

    return history


@pytest.mark.parametrize(
    "plant", [None, dm.NoisyPlant(dm.systems.unicycle(), 0.01), Unicycle(0.01)], ids=type
)
def test_any_n_jobs_and_back_end_give_the_same_bits(history, plant):
    serial = history(plant, n_jobs=1)
    assert history(plant) == history(plant, n_jobs=2) == serial
    for backend in ("threading", "loky"):
        with joblib.parallel_config(backend, n_jobs=2):
            assert history(plant) == serial


def test_a_dask_cluster_gives_the_serial_result_even_when_a_worker_is_lost(history, tmp_path):
    cluster = LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
    )
    with cluster, Client(cluster) as client, joblib.parallel_config("dask"):
        assert history(None) == history(None, n_jobs=1)
        workers = set(client.run(os.getpid).values())
        assert history(KillsItsWorkerOnce(tmp_path / "died", 0.01)) == history(
            Unicycle(0.01), n_jobs=1
        )
        assert workers - set(client.run(os.getpid).values())


def answers(mpc):
    solutions = [mpc.solve(x0, [1, 1, 0]) for x0 in STARTS]
    batch = mpc.solve_batch(STARTS, [1, 1, 0], n_jobs=2)
    return [[s.u.tolist(), s.jacobian().du0_dtheta.tolist()] for s in solutions], batch.u.tolist()


def test_one_controller_serves_many_threads_whatever_it_did_before(mpc, task):
    wanted = answers(pickle.loads(pickle.dumps(mpc)))

    def work(i):
        dm.rollout(mpc.with_theta(mpc.theta * [1 + i, 1, 1, 1, 1]), task, hessian="gauss_newton")
        return answers(mpc)

    with ThreadPoolExecutor(8) as pool:
        assert all(found == wanted for found in pool.map(work, range(16)))


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_child_forked_while_threads_solve_gives_the_same_answers(mpc):
    wanted, context = answers(mpc), multiprocessing.get_context("fork")
    with ThreadPoolExecutor(2) as pool:
        busy = [pool.submit(answers, mpc) for _ in range(20)]
        child = context.Process(target=lambda: os._exit(int(answers(mpc) != wanted)), daemon=True)
        child.start()
        child.join(120)
    assert child.exitcode == 0
    assert all(future.result() == wanted for future in busy)


def test_tuning_leaves_the_users_blas_threads_as_they_were(mpc, task):
    import scipy.linalg  # noqa: F401
    from threadpoolctl import threadpool_info, threadpool_limits

    with threadpool_limits(2, "blas"), ThreadPoolExecutor(4) as pool:
        before = threadpool_info()
        list(pool.map(lambda _: dm.tune(mpc, task, episodes=4, progress=False), range(8)))
        assert threadpool_info() == before
