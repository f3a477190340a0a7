import numpy as np
import pytest
import scipy.linalg
from hypothesis import given
from hypothesis import strategies as st

import cqt
from cqt._lowrank.compression import compress
from cqt._lowrank.implicit import HankelProduct

from support import dtypes, fit, random, seeds


def test_the_right_factor_is_not_conjugated(rng):
    U, V = random(rng, (4, 2), complex), random(rng, (5, 2), complex)
    E = cqt.LowRank(U, V)
    assert (E.shape, E.rank) == ((4, 5), 2)
    assert np.allclose(np.asarray(E), U @ V.T)


def test_bad_factors():
    with pytest.raises(ValueError, match=r"\(3, 2\) and \(3, 1\)"):
        cqt.LowRank(np.ones((3, 2)), np.ones((3, 1)))
    with pytest.raises(ValueError, match="V is ragged"):
        cqt.LowRank([[1, 2]], [[1, 2], [3]])
    with pytest.raises(cqt.SizeLimitError):
        cqt.LowRank(np.ones(10**5), np.ones(10**5)).toarray()


@given(seeds, dtypes, st.sampled_from([10, 60, 200]), st.sampled_from([1e-4, 1e-9, 1e-14]))
def test_compression_is_within_its_bound_and_near_the_least_rank(rng, dtype, n, rtol):
    rate = rng.choice([0.5, 0.85, 1.0])
    left, right = (random(rng, n, dtype) * rate ** np.arange(n) for _ in range(2))
    U, V = random(rng, (n // 2, 4), dtype), random(rng, (n, 4))
    exact = scipy.linalg.hankel(left) @ scipy.linalg.hankel(right) + fit(U @ V.T, n, n)
    values = scipy.linalg.svdvals(exact)
    terms = [HankelProduct(left, right, (n, n), n), cqt.LowRank(U, V)]
    E = compress(terms, rtol, 0.0, values[0])
    assert np.linalg.norm(fit(E.toarray(), n, n) - exact, 2) <= (rtol + 5e-15) * values[0]
    assert E.rank <= np.count_nonzero(values > rtol * values[0] / 4)
