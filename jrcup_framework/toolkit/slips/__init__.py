"""Mistakes in how a capture was written down, and the tests that name them."""

from .screening import implausible_echoes, slip_doubt

__all__ = ["implausible_echoes", "slip_doubt"]
