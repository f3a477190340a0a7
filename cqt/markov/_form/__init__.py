"""What a chain is, however it was stated.

A *state* has *coordinates*. A *queue* is a coordinate that counts 0, 1, 2, ... without end. Its
rates *settle* at the length from which they no longer depend on it.

In a `Chain`, each queue that settles is an *axis*, and all other coordinates together are the
*mode*. Its generator is a sum of *terms*. A `Layout` leads back to the user's coordinates.
"""
