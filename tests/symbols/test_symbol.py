import cmath
import pickle

import numpy as np
import pytest
import scipy.special
from hypothesis import given
from hypothesis import strategies as st

import cqt
from cqt import Symbol

from support import dtypes, random, relative, seeds

CIRCLE = np.exp(1j * np.linspace(0, 6, 17))
lengths = st.sampled_from([1, 2, 9, 900])


@given(seeds, dtypes, lengths, lengths, st.integers(-12, 12))
def test_arithmetic_is_pointwise(rng, dtype, n, m, lowest):
    x, y = random(rng, n, dtype), random(rng, m)
    a, b = Symbol(x, lowest), Symbol(y, -3)
    f, g = np.polyval(x[::-1], CIRCLE) * CIRCLE**lowest, np.polyval(y[::-1], CIRCLE) / CIRCLE**3
    pairs = [(a, f), (a + b, f + g), (a - b, f - g), (a * b, f * g), (2 - a / 4, 2 - f / 4)]
    for symbol, values in [*pairs, (np.float64(3) * a + 1j, 3 * f + 1j)]:
        assert relative(symbol(CIRCLE), values) < 1e-12
    assert (a * b).dtype == dtype


def test_attributes():
    a = Symbol([0, 1, 0, 3, 0], lowest=-2)
    assert (a.lowest, a.highest, a.coefficients.tolist()) == (-1, 1, [1, 0, 3])
    assert a[np.arange(-2, 3)].tolist() == [0, 1, 0, 3, 0]
    assert a - a == Symbol([]) == Symbol([0, 0], 5)
    assert {pickle.loads(pickle.dumps(a)): 1}[a] == 1
    with pytest.raises(TypeError):
        list(a)
    with pytest.raises(ZeroDivisionError):
        a(0)
    with pytest.raises(TypeError, match="lowest"):
        Symbol([1], 0.5)


def test_length_is_limited_before_allocation():
    with pytest.raises(cqt.SizeLimitError, match="max_symbol_length"):
        Symbol([1], 10**12) + Symbol([1])
    far = cqt.QT.from_symbol(Symbol([1], -(10**12)))
    with pytest.raises(cqt.SizeLimitError):
        far @ far.T
    with cqt.options(max_symbol_length=100), pytest.raises(cqt.SizeLimitError):
        cqt.inv(cqt.QT([2.001, -1], [2.001, -1]))


@given(seeds, st.integers(1, 7), st.integers(-9, 9), st.sampled_from([0.3, 1e-3, 1e-7]))
def test_the_winding_number_counts_the_zeros_inside(rng, degree, lowest, distance):
    inside = rng.random(degree) < 0.5
    angles = 2 * np.pi * (np.arange(degree) + rng.random(degree) / 2) / degree
    roots = np.where(inside, 1 - distance, 1 + distance) * np.exp(1j * angles)
    assert Symbol(np.poly(roots)[::-1], lowest).winding_number() == inside.sum() + lowest


def test_the_winding_number_of_a_long_symbol(rng):
    coefficients = random(rng, 400)
    inside = np.count_nonzero(np.abs(np.roots(coefficients[::-1])) < 1)
    assert Symbol(coefficients, -100).winding_number() == inside - 100


@pytest.mark.parametrize("a", [[0], [1, -1], [1, -2 * np.cos(1), 1], [1, -4, 6, -4, 1], [1] * 3001])
def test_a_vanishing_symbol_has_no_winding_number(a):
    with pytest.raises(cqt.SingularError, match="vanishes"):
        Symbol(a).winding_number()


@pytest.mark.parametrize("exp", [np.exp, cmath.exp])
def test_from_function_gives_bessel_coefficients(exp):
    a = Symbol.from_function(lambda z: exp(2 * (z + 1 / z)))
    k = np.arange(-40, 41)
    assert a.dtype == float
    assert np.abs(a[k] - scipy.special.iv(k, 4)).sum() < 1e-14 * np.exp(4)
    assert a.highest < 25


def test_from_function_is_not_fooled_by_aliasing():
    a = Symbol.from_function(lambda z: 1j + z**256)
    assert (a.lowest, a.highest) == (0, 256)
    assert a[[0, 256]] == pytest.approx([1j, 1])
    assert Symbol.from_function(lambda z: 3) == Symbol([3])
    assert Symbol.from_function(lambda z: 0 * z) == Symbol([0])


def test_from_function_refuses_what_has_no_series():
    with pytest.raises(ValueError, match=r"NaN|infinite"):
        Symbol.from_function(lambda z: 1 / (z - 1))
    with cqt.options(max_symbol_length=5000), pytest.raises(cqt.ConvergenceError, match="smooth"):
        Symbol.from_function(np.sqrt)
    with pytest.warns(cqt.AccuracyWarning, match="noise"):
        Symbol.from_function(lambda z: np.exp(z).astype(np.complex64))


@pytest.mark.parametrize("ratio", [0.5, 0.9999, -0.3j])
def test_from_rational_gives_geometric_series(ratio):
    k = np.arange(400_000)
    a = Symbol.from_rational(Symbol([2]), Symbol([1, -ratio]))
    assert np.abs(a[k] - 2 * ratio**k).sum() < 1e-14 / (1 - abs(ratio)) ** 2
    b = Symbol.from_rational(Symbol([1]), Symbol([-ratio, 1]))  # winds once
    assert b.highest == -1
    assert relative(b[-1 - k], ratio**k) < 1e-11
    with pytest.raises(cqt.SingularError):
        Symbol.from_rational(Symbol([1]), Symbol([1, -1]))
