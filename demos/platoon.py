"""The best regulator of an endless platoon, and how far along the line its gains reach."""

import argparse

import numpy as np

import cqt


def gains(epsilon: float) -> cqt.QT:
    """The force on each vehicle per unit of each position, with the sign reversed."""
    I = cqt.eye()
    A, B = cqt.kron(I, [[0, 1], [0, -1]]), cqt.kron(I, [[0, 0], [0, 1]])
    # The gaps count in full, and each vehicle's own place with the weight epsilon.
    places = cqt.QT([2 + epsilon, -1], [2 + epsilon, -1])
    X = cqt.solve_continuous_are(A, B, cqt.block([[places, None], [None, I]]), I)
    return (B.H @ X)[1::2, 0::2]


def reach(K: cqt.QT, share: float) -> int:
    """The neighbours on each side that hold all but this share of the gains, far from the front."""
    sizes = np.abs(K.symbol[np.arange(K.symbol.highest + 1)])
    return int(np.count_nonzero(sizes[::-1].cumsum()[::-1] > share * sizes.sum())) - 1


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("weights", type=float, nargs="*", default=[1, 1e-2, 1e-4])
    parser.add_argument("--figure", help="save a picture of the gains to this file")
    arguments = parser.parse_args()
    results = {epsilon: gains(epsilon) for epsilon in arguments.weights}
    print("weight   first vehicle   far vehicle   neighbours for 99%   for 99.99%")
    for epsilon, K in results.items():
        own = f"{K[0, 0]:15.6f} {K.symbol[0]:13.6f}"
        print(f"{epsilon:6g} {own} {reach(K, 1e-2):20} {reach(K, 1e-4):12}")
    if arguments.figure:
        from matplotlib import pyplot

        ax = pyplot.subplots(layout="constrained")[1]
        for epsilon, K in results.items():
            distances = np.arange(1, K.symbol.highest + 1)
            ax.loglog(distances, np.abs(K.symbol[distances]), label=f"ε = {epsilon:g}")
        ax.set(xlabel="vehicles away", ylabel="gain on the position", ylim=(1e-10, 2))
        ax.legend()
        pyplot.savefig(arguments.figure)


if __name__ == "__main__":
    main()
