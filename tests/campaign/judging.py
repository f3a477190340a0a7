"""Run one seeded trial and name its outcome."""

import collections
import warnings

import numpy as np

import cqt

RIGHT, WARNED = "right", "warned"
REFUSED, UNJUDGED = "refused, ill-posed or ill-conditioned", "no reference to judge by"
WRONG, CRASHED, UNFAIR = "SILENTLY WRONG", "RAW EXCEPTION", "REFUSED, WELL-CONDITIONED"
FAULTS = (WRONG, CRASHED, UNFAIR)
# A problem is well conditioned if a relative change of 1e-15 moves its answer by less than this.
WELL_CONDITIONED = 1e-8

Verdict = collections.namedtuple("Verdict", "outcome detail facts", defaults=("", None))


def attempt(compute):
    """(result, error, whether it warned). Any other warning or floating-point event is an error."""
    with warnings.catch_warnings(record=True) as caught, np.errstate(all="raise"):
        warnings.simplefilter("error")
        warnings.simplefilter("always", cqt.AccuracyWarning)
        try:
            return compute(), None, bool(caught)
        except Exception as error:
            return None, error, False


def quietly(reference, *arrays):
    """What NumPy or SciPy gives, or None if that is nothing usable."""
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        try:
            result = reference(*arrays)
        except (np.linalg.LinAlgError, ValueError, ArithmeticError):
            return None
    return result if result is not None and np.abs(result).max(initial=0) < 1e290 else None


def distance(actual, expected, floor=0.0):
    if actual is None or expected is None or np.shape(actual) != np.shape(expected):
        return np.inf
    with np.errstate(all="ignore"):
        size = max(np.abs(expected).max(initial=0), floor, 1e-280)
        return np.nan_to_num(np.abs(actual - expected).max(initial=0) / size, nan=np.inf)


def sensitivity(rng, reference, arrays, expected, normwise, norms, floor):
    """How far the answer moves when the entries move by 1e-15 of themselves, or of the norm."""

    def moved(X, norm):
        sizes = max(np.abs(X).max(initial=0), norm) if normwise else np.abs(X)
        return X + 1e-15 * sizes * rng.standard_normal(np.shape(X))

    return max(
        distance(
            quietly(reference, *map(moved, arrays, norms or [0] * len(arrays))), expected, floor
        )
        for _ in range(2)
    )


def refusal(error, is_well_conditioned):
    detail = f"{type(error).__name__}: {error}"
    if not isinstance(error, cqt.QTError):
        return Verdict(CRASHED, detail)
    return Verdict(UNFAIR if is_well_conditioned else REFUSED, detail)


def compare(
    rng, compute, reference, arrays, *, normwise, posed=True, accuracy=1e-11, floor=0.0, norms=None
):
    """Judge `compute()` by `reference(*arrays)`, allowing 1000 times its sensitivity.

    Unless `normwise`, the sensitivity to changes in norm excuses errors only up to 1e-7.
    `posed` is false where a section has an answer that the infinite matrix need not have.
    `norms` are the sizes of the parts that were added up to give the arrays.
    """
    actual, error, warned = attempt(compute)
    expected = quietly(reference, *arrays)
    if expected is None:
        return refusal(error, False) if error else Verdict(WARNED if warned else UNJUDGED)
    miss = distance(actual, expected, floor)
    if miss <= accuracy and not warned:
        return Verdict(RIGHT)
    change = sensitivity(rng, reference, arrays, expected, normwise, norms, floor)
    if error:
        return refusal(error, (posed() if callable(posed) else posed) and change < WELL_CONDITIONED)
    if not normwise and miss < 1e-7:
        change += sensitivity(rng, reference, arrays, expected, True, norms, floor)
    detail = f"error {miss:.1e}, sensitivity {change:.1e}"
    if warned:
        return Verdict(WARNED, detail)
    return Verdict(RIGHT if miss <= accuracy + 1000 * change else WRONG, detail)


def compare_determinant(rng, compute, X, *, normwise=True, posed=lambda: True):
    """`compute` gives a sign and a logarithm. Unless `posed()`, a zero counts as a refusal."""
    unit, signs = np.linalg.slogdet(X)[1], []

    def ratio(sign, logarithm):
        signs.append(sign)
        with np.errstate(all="ignore"):
            return sign * np.exp(logarithm - unit)

    reference = lambda X: ratio(*np.linalg.slogdet(X))  # noqa: E731
    accuracy = 1e-9 + 1e-13 * np.nan_to_num(abs(unit), posinf=0)  # NumPy's sum is no better
    verdict = compare(
        rng, lambda: ratio(*compute()), reference, [X], normwise=normwise, accuracy=accuracy
    )
    return Verdict(REFUSED) if verdict.outcome == WRONG and not (signs[0] or posed()) else verdict


def schedule(trials):
    """One round of the names in a table of (trial, weight), each as often as its weight."""
    names = [name for name, (_, weight) in trials.items() for _ in range(weight)]
    return [names[k] for k in np.random.default_rng(0).permutation(len(names))]


def judge(trials, name, seed):
    return trials[name][0](np.random.default_rng([seed, 0xCA]))
