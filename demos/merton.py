"""Call options under Merton's jump diffusion: one matrix exponential against Merton's series."""

import math

import numpy as np
from scipy.special import ndtr

import cqt

# The parameters of cqt.gallery.merton.
RATE, JUMPS, MEAN, VOLATILITY, DEVIATION = 0.05, 0.01, -0.9, 0.25, 0.45
STRIKE, YEARS = 100, 1


def series_price(spot: float) -> float:
    """Black–Scholes prices, averaged over the number of jumps."""
    kappa = math.exp(MEAN + DEVIATION**2 / 2) - 1
    expected, price = JUMPS * (1 + kappa) * YEARS, 0.0
    for k in range(30):
        spread = math.sqrt(VOLATILITY**2 * YEARS + k * DEVIATION**2)
        growth = (RATE - JUMPS * kappa) * YEARS + k * math.log(1 + kappa)
        d = (math.log(spot / STRIKE) + growth) / spread + spread / 2
        call = spot * ndtr(d) - STRIKE * math.exp(-growth) * ndtr(d - spread)
        price += math.exp(-expected) * expected**k / math.factorial(k) * call
    return price


def main() -> None:
    print("    n     spot      price     series    error")
    for n in (255, 1023, 4095):
        spots = STRIKE * np.exp(np.linspace(-2, 2, n + 2)[1:-1])
        prices = cqt.expm(YEARS * cqt.gallery.merton(n)) @ np.maximum(spots - STRIKE, 0)
        for i in n // 2 + (n + 1) // 16 * np.arange(-1, 2):
            exact = series_price(spots[i])
            print(
                f"{n:5}{spots[i]:9.2f}{prices[i]:11.6f}{exact:11.6f}{abs(prices[i] - exact):9.1e}"
            )


if __name__ == "__main__":
    main()
