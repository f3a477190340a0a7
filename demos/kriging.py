"""Kriging: a random field on a grid, recovered from noisy measurements with a gap."""

import argparse

import numpy as np

from cqt.structured import MultilevelToeplitz


def covariance(lags: np.ndarray, length: float) -> np.ndarray:
    return np.exp(-np.hypot(lags[:, None], lags) / length)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--side", type=int, default=256)
    parser.add_argument("--figure", help="draw the three fields into this file")
    arguments = parser.parse_args()
    n, noise, rng = arguments.side, 0.5, np.random.default_rng(0)
    # The field is a quarter of a periodic one, which the FFT can draw.
    spectrum = np.fft.fft2(covariance(np.fft.fftfreq(2 * n, 0.5 / n), n / 12)).real
    white = np.fft.fft2(rng.standard_normal(spectrum.shape))
    field = np.fft.ifft2(np.sqrt(spectrum.clip(0)) * white).real[:n, :n]
    is_seen = np.ones((n, n), bool)
    is_seen[n // 3 : n // 2, n // 3 : n // 2] = False
    data = (field + noise * rng.standard_normal((n, n))) * is_seen

    K = MultilevelToeplitz(covariance(np.arange(1 - n, n), n / 12), (n, n))
    # A value that is missing is one with a huge variance.
    estimate = K @ K.solve(data, plus=np.where(is_seen, noise**2, 1e8), rtol=1e-6)

    for name, where in ("where measured", is_seen), ("in the gap", ~is_seen):
        before, after = (np.sqrt(np.mean((x - field)[where] ** 2)) for x in (data, estimate))
        print(f"Error {name}: {before:.3f} in the data, {after:.3f} after kriging")
    if arguments.figure:
        from matplotlib.figure import Figure

        figure = Figure(figsize=(10, 3.6), layout="constrained")
        images = {"field": field, "data": np.where(is_seen, data, np.nan), "estimate": estimate}
        for ax, (title, image) in zip(figure.subplots(1, 3), images.items(), strict=True):
            ax.imshow(image, vmin=-3, vmax=3)
            ax.set(title=title, xticks=[], yticks=[])
        figure.savefig(arguments.figure)


if __name__ == "__main__":
    main()
