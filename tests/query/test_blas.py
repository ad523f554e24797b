from threadpoolctl import threadpool_info, threadpool_limits

from censussyn.query import blas


def test_the_limit_lasts_until_the_last_task_leaves():
    def threads():
        return [library["num_threads"] for library in threadpool_info() if library["user_api"] == "blas"]

    blas._libraries.cache_clear()
    first, second = blas.one_blas_thread(), blas.one_blas_thread()
    with threadpool_limits(2, user_api="blas"):
        before = threads()
        first.__enter__()
        with second:
            first.__exit__(None, None, None)
            assert set(threads()) <= {1}
        assert threads() == before
