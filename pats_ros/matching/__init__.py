"""PATS: patch area transportation with subdivision (Ni et al., CVPR 2023)."""
