"""Pair sources, losses and the trainer behind `pats train`."""
