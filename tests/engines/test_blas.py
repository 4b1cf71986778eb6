"""The local engine limits BLAS while it runs, and leaves the user's setting as it was."""

import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from acs_spark.engines.base import Items
from acs_spark.engines.blas import one_blas_thread
from acs_spark.engines.local import LocalEngine


def threads(_=None):
    return [library["num_threads"] for library in threadpool_info() if library["user_api"] == "blas"]


@pytest.fixture(autouse=True)
def users_setting():
    if not threads():
        pytest.skip("this BLAS has no thread setting")
    with threadpool_limits(2, "blas"):
        yield
        assert set(threads()) == {2}


def test_tasks_get_one_thread():
    assert list(map(min, LocalEngine(False).collect(Items(2, 2), threads))) == [1, 1]


def test_the_setting_returns_after_an_error():
    with pytest.raises(ZeroDivisionError):
        LocalEngine(False).collect(Items(2, 2), lambda items: 1 / 0)


def test_runs_may_end_in_any_order():
    first, second = one_blas_thread(), one_blas_thread()
    first.__enter__()
    with second:
        first.__exit__(None, None, None)
        assert min(threads()) == 1
