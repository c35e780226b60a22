"""Measuring the product: experiments, peers, bag replay, benchmarks and exports to other tools."""
