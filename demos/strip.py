"""A random walk on a strip of width m: the cost of G does not depend on m."""

import time

import cqt


def main() -> None:
    print("         m  residual  ranks    P(return from the middle)  seconds")
    for m in (256, 10**4, 10**6, 10**9):
        down, local, up = cqt.gallery.strip(m)
        start = time.perf_counter()
        solution = cqt.solve_quadratic(down, local - cqt.eye(m), up)
        seconds = time.perf_counter() - start
        G, middle = solution.G, m // 2
        returns = G[middle, max(middle - 500, 0) : middle + 500].sum()
        ranks = f"{G.correction.rank} + {G.bottom.rank}"
        print(f"{m:10}{solution.residual:10.1e}  {ranks:8}{returns:26.12f}{seconds:9.3f}")


if __name__ == "__main__":
    main()
