import mpmath
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import cqt
from cqt import Symbol

from support import dtypes, random, relative, seeds


def stable(rng, degree, dtype, distance):
    """A polynomial with constant term 1 and one zero at this distance outside the circle."""
    if degree == 0:
        return np.ones(1)
    rest = random(rng, degree, dtype)
    rest *= 0.7 / np.abs(rest).sum()
    rest[0] = 1
    turn = np.exp(6j * rng.random()) if dtype is complex else rng.choice([-1, 1])
    return np.convolve(rest, [1, turn / (1 + distance)])


@given(seeds, dtypes, st.integers(0, 30), st.integers(0, 30), st.sampled_from([1, 1e-2, 1e-5]))
def test_known_factors_are_recovered(rng, dtype, above, below, distance):
    u, l = -3 * stable(rng, above, dtype, distance), stable(rng, below, dtype, distance)[::-1]
    a = Symbol(np.convolve(u, l), -below)
    upper, lower = cqt.wiener_hopf(a)
    assert (upper.lowest, lower.highest, lower[0], upper.dtype) == (0, 0, 1, a.dtype)
    assert relative(upper.coefficients, u) < 1e-13 / distance
    assert relative(lower.coefficients, l) < 1e-13 / distance
    assert relative((upper * lower).coefficients, a.coefficients) < 3e-14


@pytest.mark.parametrize("gap", [1e-2, 1e-6, 1e-10, 1e-13])
def test_zeros_near_the_circle(gap):
    with mpmath.workdps(50):
        d = mpmath.mpf(2 + gap)
        root = float((d - mpmath.sqrt(d * d - 4)) / 2)
    u, l = cqt.wiener_hopf(Symbol([-1, 2 + gap, -1], -1))
    assert -l[-1] == pytest.approx(root, rel=2e-15 / np.sqrt(gap))
    assert u[0] == pytest.approx(1 / root, rel=2e-15 / np.sqrt(gap))


def test_clustered_zeros_near_the_circle():
    a = Symbol([1, -4, 6 + 1e-10, -4, 1], -2)
    u, l = cqt.wiener_hopf(a)
    assert np.abs((u * l - a).coefficients).sum() < 1e-13
    assert np.abs(np.roots(u.coefficients[::-1])).min() > 1


def test_a_long_symbol(rng, dtype):
    u, l = stable(rng, 20_000, dtype, 0.5), stable(rng, 9_000, dtype, 0.5)[::-1]
    upper, lower = cqt.wiener_hopf(Symbol(u) * Symbol(l, -9_000))
    assert relative(upper[np.arange(20_001)], u) < 1e-13
    assert relative(lower[np.arange(-9_000, 1)], l) < 1e-13


def test_errors(rng):
    with pytest.raises(cqt.SingularError, match=r"winds twice.*-2"):
        cqt.wiener_hopf(Symbol([5, 1, 1], -2))
    with pytest.raises(cqt.SingularError, match="vanishes"):
        cqt.wiener_hopf(Symbol(np.convolve(stable(rng, 5000, float, 1), [1, -1, 1]), -1))
    with pytest.raises(cqt.SizeLimitError, match="from the unit circle"):
        cqt.wiener_hopf(Symbol(stable(rng, 9000, float, 1e-9)))
    with pytest.raises(TypeError, match="Symbol"):
        cqt.wiener_hopf([1, 2])
