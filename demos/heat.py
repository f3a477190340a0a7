"""The heat equation on a whole quarter plane, with one Lyapunov equation per time step.

On a unit grid with cold walls, U' = L U + U L. The heat starts in a spot beside the corner and
along the whole diagonal, so no finite box holds it.
"""

import numpy as np
from scipy.special import ive

import cqt

L = cqt.QT([-2, 1], [-2, 1])
START = cqt.QT([1], [1], np.outer([0, 1, 3, 1], [0, 0, 1, 2, 1]))
TIME = 4


def crank_nicolson(steps: int) -> cqt.QT:
    U, half = START, TIME / steps / 2
    for _ in range(steps):
        U = cqt.solve_lyapunov(cqt.eye() / 2 - half * L, U + half * (L @ U + U @ L))
    return U


def main() -> None:
    i, j = np.indices((120, 120))
    kernel = ive(i - j, 2 * TIME) - ive(i + j + 2, 2 * TIME)  # exp(t L), by reflection in the wall
    exact = (kernel @ START[:120, :120] @ kernel)[:50, :50]
    print("steps  hottest point  rank    error")
    for steps in (8, 16, 32):
        U = crank_nicolson(steps)
        section = U[:50, :50]
        error = np.abs(section - exact).max()
        print(f"{steps:5}{section.max():15.8f}{U.correction.rank:6}{error:9.1e}")


if __name__ == "__main__":
    main()
