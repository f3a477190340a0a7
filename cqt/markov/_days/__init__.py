"""A chain whose rates change with the time.

A *period* is what the user has given a duration. It consists of *pieces*, in each of which the
rates are constant or a polynomial in the time. A *leg* is a piece with a list of states. A
*stretch* is what a run has found in a piece. A *cohort* is the customers who arrive in one.
"""
