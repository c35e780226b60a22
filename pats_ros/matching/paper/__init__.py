"""The method of Ni et al., in the paper's order: encoder, attention, transport, regions, windows, subdivision.

`level.py` joins the first four into one level.
"""
