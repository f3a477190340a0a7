"""Factored matrices and their compression."""
