"""Revisits: finding them, judging them, and adding them to the map."""
