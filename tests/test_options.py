import threading

import numpy as np
import pytest

import cqt


def current_tol():
    with cqt.options() as settings:
        return settings.tol


def test_options_nest_and_are_restored_after_an_error():
    with cqt.options(tol=1e-6), pytest.raises(KeyError), cqt.options(max_dense_size=1e3) as inner:
        assert (inner.tol, inner.max_dense_size) == (1e-6, 1000)
        raise KeyError
    assert current_tol() == 1e-14


def test_threads_do_not_see_each_other():
    barrier, seen = threading.Barrier(2, timeout=30), {}

    def work(tol):
        with cqt.options(tol):
            barrier.wait()
            seen[tol] = current_tol()
            barrier.wait()

    threads = [threading.Thread(target=work, args=(tol,)) for tol in (1e-4, 1e-9)]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    assert seen == {1e-4: 1e-4, 1e-9: 1e-9}


@pytest.mark.parametrize(
    "setting",
    [{"tol": 0}, {"tol": np.nan}, {"tol": "1e-3"}, {"max_dense_size": 0.5}, {"tolerance": 1e-3}],
)
def test_bad_settings(setting):
    with pytest.raises((ValueError, TypeError), match=next(iter(setting))):
        cqt.options(**setting)


def test_errors_are_those_that_numpy_users_catch():
    for error in (cqt.SingularError, cqt.ConvergenceError):
        assert issubclass(error, np.linalg.LinAlgError) and issubclass(error, cqt.QTError)
    for error in (cqt.SizeLimitError, cqt.UnstableModelError):
        assert issubclass(error, ValueError) and issubclass(error, cqt.QTError)
