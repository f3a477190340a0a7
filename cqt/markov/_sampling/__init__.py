"""Many independent paths of a chain, followed side by side.

A *stepper* holds each path as a column of whole numbers, its *codes*, and makes one jump in all of
them at once. Its *clocks* are groups of moves, of which one rings first. Each path keeps its own
time. A *batch* is a number of paths with a seed of its own, so it can run anywhere.
"""
