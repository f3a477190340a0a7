"""How an M/M/1 queue that starts empty settles, against its formula in Bessel functions."""

import numpy as np
from scipy.special import ive

import cqt

ARRIVAL, SERVICE = 1.0, 1.5


def empty_probability(t: float) -> float:
    load, x = ARRIVAL / SERVICE, 2 * t * np.sqrt(ARRIVAL * SERVICE)
    k = np.arange(1500)
    terms = ive(k, x) * np.exp(x - (ARRIVAL + SERVICE) * t - k / 2 * np.log(load))
    return terms[:2].sum() + (1 - load) * terms[2:].sum()


def main() -> None:
    Q = cqt.gallery.mm1(ARRIVAL, SERVICE)
    print("     t  mean queue      P(empty)    error")
    for t in (0.1, 1, 10, 100, 1000):
        p = cqt.markov.transient(Q, 0, t)
        mean, error = p @ np.arange(len(p)), abs(p[0] - empty_probability(t))
        print(f"{t:6}{mean:12.8f}{p[0]:14.10f}{error:9.1e}")


if __name__ == "__main__":
    main()
