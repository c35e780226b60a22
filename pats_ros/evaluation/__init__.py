"""Measuring the product: data sets, metrics, peers, the paper's experiments and timings."""
