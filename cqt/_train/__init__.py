"""Tensor trains: arrays with many indices, held as a product of small cores.

A *train* is a list of *cores* of shape (rank, size, next rank), whose first and last ranks are 1.
Entry (i, j, ...) of the array is ``cores[0][:, i] @ cores[1][:, j] @ ...``. The cores of an
*operator* have a row and a column index in the middle. See Oseledets, *Tensor-train decomposition*.

All products here are NumPy's, since its stacked products need no transposes.
"""
