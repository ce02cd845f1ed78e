import threading

import pytest

from tvmodel._runtime.threads import in_threads


@pytest.fixture(autouse=True)
def three_threads(monkeypatch):
    monkeypatch.setenv("TVMODEL_THREADS", "3")


def test_nested_work_comes_back_in_order():
    def row(i):
        return in_threads(lambda j: i * j, range(20), work=1e9)

    assert in_threads(row, range(9), work=1e9) == [[i * j for j in range(20)] for i in range(9)]


def test_an_error_on_a_helper_reaches_the_caller():
    together, caller = threading.Barrier(2, timeout=60), threading.current_thread()

    def fail_on_a_helper(_):
        together.wait()
        if threading.current_thread() is not caller:
            raise ZeroDivisionError

    with pytest.raises(ZeroDivisionError):
        in_threads(fail_on_a_helper, range(2), work=1e9)
