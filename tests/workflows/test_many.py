"""`fit_many`, on threads, processes and a Dask cluster."""

import os
import pickle
import threading

import joblib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mortlaw as ml

MIXTURE = "weibull + invweibull + gompertz"


@pytest.mark.parametrize(
    ("formula", "by"),
    [(MIXTURE, ["sex", "year"]), ("makeham ~ year(linear)", ["sex"]), ("leecarter", ["sex"])],
)
def test_each_fit_is_the_single_fit(formula, by, denmark):
    data = denmark.query("year >= 2008").drop(denmark.index[-50])  # one table of another shape
    fits = ml.fit_many(formula, data, by, ages=(0, 90), scale="X2", n_jobs=2)
    assert not fits.failures
    for key, table in data.groupby(by if len(by) > 1 else by[0]):
        alone = ml.fit(formula, table, ages=(0, 90), scale="X2")
        assert_allclose(fits.params.loc[key], alone.params, rtol=1e-9)
        assert_allclose(fits.bse.loc[key], alone.bse, rtol=1e-6)
        assert fits.statistics.loc[key, "aic"] == pytest.approx(alone.aic)
        assert fits[key].notes == alone.notes
    assert pickle.loads(pickle.dumps(fits)).params.equals(fits.params)


def test_a_bad_group_never_stops_the_rest(men):
    data = men.query("year >= 2008 and (year < 2012 or age == 50)").astype({"deaths": object})
    data.loc[data.index[3], "deaths"], data.loc[data.index[45], "deaths"] = -1, "many"
    fits = ml.fit_many("gompertz", data, "year")
    assert list(fits) == [2010, 2011]
    assert (
        "negative" in fits.failures[2008]
        and "many" in fits.failures[2009]
        and "1 cell" in fits.failures[2012]
    )
    with pytest.raises(KeyError, match="negative"):
        fits[2008]
    with pytest.raises(ml.FormulaError, match="gompertz"):
        ml.fit_many("gompretz", men, "year")


def test_processes_give_the_same_draws(one_year):
    fit = ml.fit("makeham", one_year, ages=(30, 90))
    with joblib.parallel_config(backend="loky"):
        spread = fit.bootstrap(130, seed=1, n_jobs=2)
    assert spread.params.equals(fit.bootstrap(130, seed=1).params)


def test_dask_loses_no_group_when_a_worker_stops(us, tmp_path):
    distributed = pytest.importorskip("distributed")
    noise = np.random.default_rng(1).normal(0, 0.03, (900, len(us)))
    data = pd.concat(
        [us.assign(group=index, qx=us["qx"] * np.exp(each)) for index, each in enumerate(noise)]
    )
    options = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "local_directory": str(tmp_path),
        "silence_logs": 50,
    }
    stopped, finished = [], threading.Event()

    def stop_a_busy_worker(client):
        while not finished.wait(0.01):
            if busy := [worker for worker, tasks in client.processing().items() if tasks]:
                client.run(lambda: threading.Timer(0.05, os._exit, [1]).start(), workers=busy[:1])
                stopped.append(busy[0])
                return

    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        distributed.Client(cluster) as client,
    ):
        saboteur = threading.Thread(target=stop_a_busy_worker, args=[client])
        saboteur.start()
        try:
            with joblib.parallel_config(backend="dask"):
                fits = ml.fit_many(MIXTURE, data, "group")
        finally:
            finished.set()
            saboteur.join()
        assert stopped and stopped[0] not in client.nthreads()
    assert not fits.failures
    assert_allclose(fits.params, ml.fit_many(MIXTURE, data, "group").params, rtol=1e-9)
