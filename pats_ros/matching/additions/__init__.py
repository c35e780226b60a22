"""What this project adds to the paper's method. `network.py` calls each as a step around the three levels."""
