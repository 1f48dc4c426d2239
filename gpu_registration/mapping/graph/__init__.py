"""Submaps, the constraints between them, and the pose graph that places them."""
