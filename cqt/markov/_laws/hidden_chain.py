"""A hidden chain whose states emit Erlang gaps, fitted by expectation and maximization.

This is the ER-CHMM of Okamura and Dohi. The gaps are cut into pieces, and all pieces of several
guesses run side by side.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy.special import gammaln

from cqt._progress import logger, steps
from cqt._types import Array

# The gaps of a piece.
_LENGTH = 200
# The size is chosen on at most so many gaps.
_SEARCHED = 30_000
# The steps of each guess.
_TRIAL = 10
# The further steps of the best of each size.
_POLISH = 40
# The steps on all gaps.
_FINAL = 25
# A step that gains less in the logarithm of the likelihood is the last.
_GAIN = 0.05
# With more states, the fit takes longer and hardly changes.
_MOST_STATES = 6


class HiddenChains(NamedTuple):
    """Several guesses of one size. The first index of each array is the guess."""

    moves: Array  # the probabilities from each state to the next, after a gap
    means: Array
    orders: Array

    def only(self, guess: int) -> HiddenChains:
        return HiddenChains(self.moves[[guess]], self.means[[guess]], self.orders[[guess]])

    def pair(self) -> tuple[Array, Array]:
        """D0 and D1 of the first guess."""
        orders, rates = self.orders[0], self.orders[0] / self.means[0]
        ends, each = orders.cumsum(), rates.repeat(orders)
        D0, D1 = np.diag(each[:-1], 1) - np.diag(each), np.zeros((len(each),) * 2)
        D0[ends[:-1] - 1, ends[:-1]] = 0
        D1[np.ix_(ends - 1, ends - orders)] = rates[:, None] * self.moves[0]
        return D0, D1


def _pieces(gaps: Array, most: float) -> Array:
    """A column for each. They are spread evenly, and may overlap a little."""
    length = min(_LENGTH, len(gaps))
    count = math.ceil(min(len(gaps), most) / length)
    firsts = np.linspace(0, len(gaps) - length, count).astype(int)
    return gaps[firsts + np.arange(length)[:, None]]


def _long_run(moves: Array) -> Array:
    return np.linalg.matrix_power((moves + np.eye(moves.shape[1])) / 2, 2**16).mean(
        axis=1, keepdims=True
    )


def _posteriors(chains: HiddenChains, X: Array, logs: Array) -> tuple[Array, Array, Array]:
    """By guess: the log-likelihood; the expected moves; and, by gap and piece, the states."""
    k, rates = chains.orders[..., None], (chains.orders / chains.means)[..., None]
    B = logs[:, None, None] * (k - 1) - X[:, None, None] * rates + (k * np.log(rates) - gammaln(k))
    tops = B.max(axis=2, keepdims=True)
    B = np.exp(np.maximum(B - tops, -300))
    forward = np.empty_like(B)
    scales = np.empty_like(tops)
    onwards = chains.moves.swapaxes(1, 2)
    prior = _long_run(chains.moves).swapaxes(1, 2)
    for own, emitted, scale in zip(forward, B, scales, strict=True):
        np.multiply(prior, emitted, out=own)
        own /= own.sum(axis=1, keepdims=True, out=scale)
        prior = onwards @ own
    B /= scales
    states, backward = forward.copy(), 1.0
    for t in range(len(B) - 1, 0, -1):
        B[t] *= backward
        backward = chains.moves @ B[t]
        states[t - 1] *= backward
    counts = chains.moves * (forward[:-1] @ B[1:].swapaxes(2, 3)).sum(axis=0)
    return (np.log(scales) + tops).sum(axis=(0, 2, 3)), counts, states


def _best_orders(weights: Array, spreads: Array, most: int, penalty: float) -> Array:
    """One phase after another goes to the state that gains the most by it."""
    k = np.arange(1, most + 1)
    fits = weights[:, None] * (k * np.log(k) - k - gammaln(k) - (k - 1) * spreads[:, None])
    gains, orders = np.diff(fits, append=-math.inf), np.ones(len(weights), int)
    for _ in range(most - len(weights)):
        own = gains[np.arange(len(orders)), orders - 1]
        orders[own.argmax()] += own.max() > penalty
    return orders


class _Fitting:
    def __init__(self, gaps: Array, most_phases: int, most_gaps: float) -> None:
        self._X, self._most = _pieces(gaps, most_gaps), most_phases
        self._logs = np.log(self._X)
        # That of Schwarz, for each number that is fitted.
        self._penalty = math.log(self._X.size) / 2

    def improved(self, chains: HiddenChains, count: int) -> tuple[HiddenChains, float]:
        """The best guess after so many steps, and its penalized likelihood."""
        before = np.array(-math.inf)
        for _ in range(count):
            likelihoods, moves, states = _posteriors(chains, self._X, self._logs)
            weights = states.sum(axis=(0, 3)) + 1e-9
            means = (np.einsum("tgsp,tp->gs", states, self._X) + 1e-9) / weights
            spreads = np.log(means) - np.einsum("tgsp,tp->gs", states, self._logs) / weights
            orders = [
                _best_orders(*x, self._most, self._penalty)
                for x in zip(weights, spreads, strict=True)
            ]
            moves += 1e-9
            chains = HiddenChains(moves / moves.sum(axis=2, keepdims=True), means, np.array(orders))
            if np.abs(likelihoods - before).max() < _GAIN:
                break
            before = likelihoods
        scores = likelihoods - self._penalty * (
            chains.means.shape[1] ** 2 + chains.orders.sum(axis=1)
        )
        return chains.only(int(scores.argmax())), float(scores.max())


def _split(chain: HiddenChains, state: int, stay: float, factor: float) -> HiddenChains:
    """With a twin of one state, whose gaps are shorter. Each leads to itself with `stay`."""
    index = np.append(np.arange(chain.means.shape[1]), state)
    moves, means = chain.moves[0][np.ix_(index, index)], chain.means[0][index]
    twins, own = [state, len(index) - 1], moves[state, state]
    moves[:, twins] /= 2
    moves[np.ix_(twins, twins)] = own * np.array([[stay, 1 - stay], [1 - stay, stay]])
    means[twins] *= [factor, 1 / factor]
    return HiddenChains(moves[None], means[None], np.ones((1, len(index)), int))


def _guesses(chain: HiddenChains) -> HiddenChains:
    """With one more state: slow twins show a rate that drifts, and quick ones a mixture."""
    kinds = [(0.995, 1.25), (0.5, 2.5)] + [(0.9, 2.0)] * (chain.means.shape[1] < 3)
    splits = [
        _split(chain, state, *kind) for state in range(chain.means.shape[1]) for kind in kinds
    ]
    return HiddenChains(*map(np.concatenate, zip(*splits, strict=True)))


def fitted(gaps: Array, most_phases: int) -> HiddenChains:
    """For positive gaps of mean 1. States are added while the penalized likelihood grows."""
    search = _Fitting(gaps, most_phases, _SEARCHED)
    best, score = search.improved(
        HiddenChains(np.ones((1, 1, 1)), np.ones((1, 1)), np.ones((1, 1), int)), 2
    )
    for _ in steps(min(most_phases, _MOST_STATES) - 1, "fitting arrivals", open_ended=True):
        larger, own = search.improved(search.improved(_guesses(best), _TRIAL)[0], _POLISH)
        logger.debug("arrivals: orders %s, gain %.1f", larger.orders[0], own - score)
        if own <= score:
            break
        best, score = larger, own
    return _Fitting(gaps, most_phases, math.inf).improved(best, _FINAL)[0]
