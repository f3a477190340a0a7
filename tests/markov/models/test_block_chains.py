"""Chains from block matrices agree with the same chains as functions."""

import pickle

import numpy as np
import pytest
import scipy.linalg

import cqt
from cqt import QT, markov

I, O = np.eye(2), np.zeros((2, 2))
SWITCHING, SENDING = np.array([[-0.1, 0.1], [0.2, -0.2]]), np.diag([0.4, 1.3])


def queue(sending=SENDING, n=np.inf, reset=0.0):
    stay = SWITCHING - sending - (1 + reset) * I
    ends = {"limit": reset * I} if n == np.inf else {"bottom": sending}
    return QT([stay, I], [stay, sending], I, shape=(n, n), **ends)


def queue_model(reset=0.0):
    def moves(n, s):
        yield from (((n + 1, s), SENDING[s, s]), ((n, 1 - s), SWITCHING[s, 1 - s]))
        yield from (((n - 1, s), n > 0), ((0, s), reset))

    return markov.Model(moves, (0, 0), "n")


def tandem(first=1.0, second=1.2, n=np.inf, sending=SENDING):
    """The level is the first queue. A full second one loses what it is passed."""
    stay, shape = SWITCHING - sending - (first + second) * I, (n, n)
    down = QT([O], [O, first * I], shape=shape, bottom=first * I if n < np.inf else None)
    return (
        down,
        QT([stay, second * I], [stay], second * I, shape=shape),
        QT([sending], [sending], shape=shape),
    )


def tandem_qbd(first=1.0, second=1.2, n=np.inf, convert=lambda X: X):
    down, local, up = tandem(first, second, n)
    return markov.QBD(*map(convert, (down, local, up, local + first * cqt.eye(n))))


def tandem_model(first=1.0, second=1.2):
    def moves(a, b, s):
        yield from (((a + 1, b, s), SENDING[s, s]), ((a, b, 1 - s), SWITCHING[s, 1 - s]))
        yield from (((a - 1, b + 1, s), first * (a > 0)), ((a, b - 1, s), second * (b > 0)))

    return markov.Model(moves, (0, 0, 0), ("a", "b"))


@pytest.mark.parametrize("reset", [0, 0.05])
def test_one_matrix(reset):
    model, Q = queue_model(reset), queue(reset=reset)
    assert markov.stationary(Q)[:60] == pytest.approx(model.stationary()[:30, :].ravel(), rel=1e-11)
    exact = model.transient(7, start=(2, 1))[:10, :].ravel()
    assert markov.transient(Q, 5, 7)[:20] == pytest.approx(exact, abs=1e-12)
    assert markov.stationary(cqt.eye() + Q / 3)[:60] == pytest.approx(markov.stationary(Q)[:60])


@pytest.mark.slow
@pytest.mark.parametrize("n", [20, 20_000])
def test_a_finite_matrix(n):
    exact = scipy.linalg.null_space(queue(n=min(n, 1200)).toarray().T)[:, 0]
    assert markov.stationary(queue(n=n))[:20] == pytest.approx(exact[:20] / exact.sum(), abs=1e-11)


def test_a_band_too_wide_for_a_table():
    batches = 0.1 * 0.8 ** np.arange(150)[:, None, None] * SENDING / 5
    stay = SWITCHING - batches.sum(axis=0) - I
    Q = QT([stay, I], [stay, *batches], I)
    x = markov.stationary(Q)
    assert np.abs(x @ Q).max() < 1e-13 and x[:2].sum() == pytest.approx(1 - 0.7 / 2, abs=1e-10)


def test_bad_chains():
    with pytest.raises(cqt.UnstableModelError, match="grows without bound"):
        markov.stationary(queue(2 * SENDING))
    with pytest.raises(ValueError, match="row 1 of P sums to"):
        markov.stationary(queue() + cqt.kron(cqt.eye(), np.diag([0, 0.2])))
    with pytest.raises(ValueError, match="cannot be negative"):
        markov.stationary(queue(np.diag([0.4, -0.1])))
    assert not tandem_qbd(second=0.6).is_stable()
    rounded = queue() + cqt.kron(cqt.eye(), np.diag([1e-4, 0]))
    assert markov.stationary(rounded, normalize=True)[:9] == pytest.approx(
        markov.stationary(queue())[:9]
    )


@pytest.mark.slow
@pytest.mark.parametrize("speeds", [(1.0, 1.2), (1.5, 0.9)])
def test_a_qbd(speeds):
    pi, exact = tandem_qbd(*speeds).stationary(), tandem_model(*speeds).stationary()
    np.testing.assert_allclose(pi[:9, :18], exact[:9, :9, :].reshape(9, 18), atol=1e-12)
    weights = np.array([[1, 0, 0], [0, 2, 1]])
    assert pi.mean() == pytest.approx(weights @ exact.mean(), rel=1e-9)
    np.testing.assert_allclose(pi.covariance(), weights @ exact.covariance() @ weights.T, rtol=1e-7)
    assert pi.tail("phase", 401) == pytest.approx(exact.tail("b", 200), rel=1e-7, abs=0)
    assert pi.tail("level", 400) == pytest.approx(exact.tail("a", 400), rel=1e-7, abs=0)
    assert pi.decay("phase") ** 2 == pytest.approx(exact.decay("b"), rel=1e-5)
    assert pi.tail(("level", "phase"), 9) == pytest.approx(
        exact.expect(lambda a, b, s: a + 2 * b + s > 9)
    )
    assert pi.expect(lambda i, j: i * (j // 2)) == pytest.approx(
        exact.expect(lambda a, b, s: a * b)
    )
    assert pi.expect(lambda i, j: j**3) == pytest.approx(
        exact.expect(lambda a, b, s: (2 * b + s) ** 3)
    )
    assert pickle.loads(pickle.dumps(pi)).quantile("phase", 0.99) // 2 == exact.quantile("b", 0.99)


@pytest.mark.slow
def test_a_qbd_in_time():
    qbd, model = tandem_qbd(), tandem_model()
    exact = model.transient(5, start=(1, 2, 1))[:5, :5, :].reshape(5, 10)
    np.testing.assert_allclose(qbd.transient(5, start=(1, 5))[:5, :10], exact, atol=1e-11)
    exact = model.passage_time(lambda a, b, s: a + b == 8, start=(1, 0, 1)).mean()
    found = qbd.passage_time(lambda i, j: i + j // 2 == 8, start=(1, 1)).mean()
    assert found == pytest.approx(exact)
    pi = qbd.stationary()
    assert qbd.transient(1, start=pi).mean() == pytest.approx(pi.mean(), rel=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("n", [12, 500])
def test_a_qbd_with_finitely_many_phases(n):
    exact = tandem_qbd(n=n, convert=QT.toarray).stationary()
    assert tandem_qbd(n=n).stationary().mean() == pytest.approx(exact.mean(), rel=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("speeds", [(1.0, 1.2), (1.5, 0.9), (0.5, 1.0)])
def test_g_is_that_of_a_wide_strip(speeds):
    found = cqt.solve_quadratic(*tandem(*speeds))
    exact = cqt.solve_quadratic(*(X.toarray() for X in tandem(*speeds, n=400)))
    np.testing.assert_allclose(found.G[:12, :12], exact.G[:12, :12], atol=1e-11)
    np.testing.assert_allclose(found.R[:12, :12], exact.R[:12, :12], atol=1e-11)


@pytest.mark.slow
def test_g_with_a_limit():
    """The level is the second queue, which grows while the first is long."""
    stay, first, second = SWITCHING - SENDING - 2.5 * I, 1.5 * I, I

    def blocks(n):
        shape, bottom = (n, n), SENDING if n < np.inf else None
        local = QT([stay], [stay, SENDING], first, bottom=bottom, shape=shape)
        return QT([second], [second], shape=shape), local, QT([O, first], [O], shape=shape)

    G = cqt.solve_quadratic(*blocks(np.inf)).G
    exact = cqt.solve_quadratic(*(X.toarray() for X in blocks(400))).G
    assert G.limit.size
    np.testing.assert_allclose(G[:40, :12], exact[:40, :12], atol=1e-10)


def test_a_critical_level_is_refused_at_once():
    with pytest.raises(cqt.ConvergenceError, match="same modulus"):
        cqt.solve_quadratic(*tandem(first=0.7))
