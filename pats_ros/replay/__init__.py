"""Running the node's pipeline on a bag, or scoring a bag of its results, and reporting on it."""
