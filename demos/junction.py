"""A wave packet meets a barrier in an endless chain. The transmission predicts how it splits."""

import argparse

import numpy as np

import cqt

WIDTH, DISTANCE = 30, 300


def packet(wave_number: float) -> cqt.Vector:
    places = np.arange(-9 * WIDTH, 9 * WIDTH)
    v = cqt.Vector(
        np.exp(1j * wave_number * places - (places / WIDTH) ** 2 / 4), places[0] - DISTANCE
    )
    return v / cqt.norm(v)


def predicted(chain: cqt.TwoSided, v: cqt.Vector) -> float:
    """The transmission at the energy of each wave in the packet, weighed by its share."""
    shares = np.abs(np.fft.fft(v.values, 4096)[1:2048]) ** 2 / 4096
    return shares @ cqt.transmission(chain, -2 * np.cos(np.pi * np.arange(1, 2048) / 2048))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--figure", help="save a picture to this file")
    figure = parser.parse_args().figure
    chain, rows = cqt.TwoSided([0, -1], [0, -1], 0.8 * np.eye(4)), []
    print("energy   predicted   passed")
    for wave_number in 0.8, 1.0, 1.2, 1.6:
        v, arrival = packet(wave_number), DISTANCE / 2 / np.sin(wave_number)
        waves = cqt.expm_multiply(-1j * chain, v, arrival * np.array([0, 1, 2.5]))
        energy, passed = -2 * np.cos(wave_number), (np.abs(waves[-1][4:3000]) ** 2).sum()
        rows.append((energy, passed, waves))
        print(f"{energy:6.3f} {predicted(chain, v):11.7f} {passed:10.7f}")
    if figure:
        _draw(chain, rows, figure)


def _draw(chain: cqt.TwoSided, rows: list, path: str) -> None:
    from matplotlib import pyplot

    left, right = pyplot.subplots(1, 2, figsize=(10, 3.5), layout="constrained")[1]
    for wave, label in zip(rows[2][2], ("before", "at the barrier", "after"), strict=True):
        left.plot(range(-700, 700), np.abs(wave[-700:700]) ** 2, linewidth=1, label=label)
    left.set(xlabel="site", ylabel="probability")
    energies = np.linspace(-1.999, 1.999, 400)
    right.plot(energies, cqt.transmission(chain, energies), label="transmission")
    right.plot([row[0] for row in rows], [row[1] for row in rows], "o", label="packets")
    right.set(xlabel="energy", ylabel="share that passes")
    for ax in left, right:
        ax.legend()
    pyplot.savefig(path)


if __name__ == "__main__":
    main()
