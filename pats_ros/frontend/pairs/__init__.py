"""What matching two frames needs besides the matcher: their features, the keyframes, and the mirror check."""
