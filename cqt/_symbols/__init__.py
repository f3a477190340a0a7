"""Laurent polynomials and their Wiener–Hopf factorization."""
