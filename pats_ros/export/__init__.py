"""Matches and poses in the file formats of hloc, COLMAP and g2o."""
