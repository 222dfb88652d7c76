"""Packets as a real radio delivers them: their alignment, and those that do not belong."""
