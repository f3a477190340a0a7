"""The spectrum of a semi-infinite matrix, beside the eigenvalues of its finite sections."""

import argparse

import numpy as np

import cqt


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--figure", help="also draw the picture into this file (needs matplotlib)")
    figure = parser.parse_args().figure
    A = cqt.gallery.eigenvalue_example()
    result, sizes = cqt.eig(A), (25, 50, 100, 200)
    sections = [np.linalg.eigvals(A[:n, :n]) for n in sizes]
    print(f"{'isolated eigenvalue':>33}  residual  distance to a section of size {sizes}")
    for value, residual in zip(result.values, result.residuals, strict=True):
        distances = "".join(f"{np.abs(values - value).min():9.1e}" for values in sections)
        print(f"{value:33.12f}{residual:10.1e}{distances}")
    windings = np.array([(A.symbol - value).winding_number() for value in sections[-1]])
    spurious = np.count_nonzero(windings <= 0) - len(result.values)
    print(f"{spurious} eigenvalues of the section of size {sizes[-1]} are not eigenvalues of A.")
    if figure:
        ax = cqt.plot.spectrum(A, result)
        ax.plot(
            sections[-1].real, sections[-1].imag, "k.", markersize=2, label="section of size 200"
        )
        ax.legend(fontsize="small", loc="upper left", bbox_to_anchor=(1.01, 1))
        ax.figure.savefig(figure, dpi=100, bbox_inches="tight")


if __name__ == "__main__":
    main()
