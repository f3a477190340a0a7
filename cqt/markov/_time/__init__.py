"""A chain in time: its distribution at a given moment, and the time until a goal is reached.

An *initial value problem* is a `Chain` with a start, and for a passage with a goal. It is solved in
*stages*. A *region* is a stage of finitely many states; the probability that leaves it is *lost*,
and bounds the error. A *projection* writes every queue in a rational basis, and two of them must
agree.
"""
