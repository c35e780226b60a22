"""Place recognition: descriptors, their index, loop verification and the map file."""
