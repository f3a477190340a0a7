"""The edge state of a half-infinite chain of dimers, which finite sections only approach.

This is the model of Su, Schrieffer and Heeger. The two sites of a cell are coupled by v, and
neighbouring cells by 1. For |v| < 1, a state of energy 0 sits at the end of the chain.
"""

import argparse

import numpy as np

import cqt

CELLS = 20


def dimers(v: float) -> cqt.QT:
    cell, hop = np.array([[0, v], [v, 0]]), np.array([[0, 0], [1, 0]])
    return cqt.QT([cell, hop.T], [cell, hop])


def draw(path: str) -> None:
    from matplotlib import pyplot

    figure, (left, right) = pyplot.subplots(1, 2, figsize=(10, 3.5), layout="constrained")
    H = dimers(0.7)
    result = cqt.eig(H)
    cqt.plot.spectrum(H, result, ax=left)
    right.bar(range(2 * CELLS), result.vectors[: 2 * CELLS, 0])
    right.set(xlabel="site", ylabel="amplitude", title="the edge state, for v = 0.7")
    figure.savefig(path, dpi=100)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--figure", help="also draw the picture into this file (needs matplotlib)")
    figure = parser.parse_args().figure
    print(f"     v  states    energy  cell to cell  least energy of {CELLS} cells")
    for v in (0.3, 0.7, 0.9, 0.99, 1.01, 1.5):
        H = dimers(v)
        result = cqt.eig(H)
        found = ""
        if len(result.values):
            ratio = result.vectors[2, 0] / result.vectors[0, 0]
            found = f"{result.values[0]:10.1e}{ratio:14.8f}"
        least = np.abs(np.linalg.eigvalsh(H[: 2 * CELLS, : 2 * CELLS])).min()
        print(f"{v:6}{len(result.values):8}{found:24}{least:26.1e}")
    if figure:
        draw(figure)


if __name__ == "__main__":
    main()
