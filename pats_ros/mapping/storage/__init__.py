"""The map's file: its rows, its one writer, and the formats of earlier releases."""
