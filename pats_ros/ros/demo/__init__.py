"""`scripts/demo`: the real node on real images, with each pose beside the truth."""
