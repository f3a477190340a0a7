"""The spectrum of a matrix."""
