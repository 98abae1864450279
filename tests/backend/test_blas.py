import jax.numpy as jnp
import pytest
import scipy.linalg  # noqa: F401
from helpers import BOX
from threadpoolctl import threadpool_info, threadpool_limits

from udejax import minimize
from udejax.backend.blas import one_blas_thread


def threads():
    return [each["num_threads"] for each in threadpool_info() if "scipy.libs" in each["filepath"]]


@pytest.fixture(autouse=True)
def three_threads():
    if not threads():
        pytest.skip("SciPy has no BLAS of its own here")
    with threadpool_limits(3, "blas"):
        yield


def test_the_last_to_leave_lifts_the_limit():
    with one_blas_thread:
        with pytest.raises(KeyError), one_blas_thread:
            raise KeyError
        assert threads() == [1]
    assert threads() == [3]


def test_the_users_function_and_later_code_keep_their_threads():
    seen = []
    minimize(
        lambda x: seen.append(*threads()) or x @ x, BOX, algorithm="de", max_evals=60, jit=False
    )
    minimize(lambda x: jnp.sum(x**2), BOX, algorithm="de", max_evals=60)
    assert set(seen + threads()) == {3}
