import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from cqt._kernels.convolution import convolve_columns

from support import dtypes, random, seeds

lengths = st.sampled_from([1, 2, 5, 40, 300, 1500])


@given(seeds, dtypes, dtypes, lengths, lengths, st.sampled_from([1, 3, 50]))
def test_every_window_of_a_convolution(rng, left, right, taps, rows, columns):
    f, X = random(rng, taps, left), random(rng, (rows, columns), right)
    full = np.pad(np.column_stack([np.convolve(f, x) for x in X.T]), ((20, 20), (0, 0)))
    start, stop = sorted(rng.integers(0, len(full) + 1, 2).tolist())
    window = convolve_columns(f, X, start - 20, stop - 20)
    assert window.shape == (stop - start, columns)
    assert np.abs(window - full[start:stop]).max(initial=0) < 1e-14 * np.abs(full).max()
