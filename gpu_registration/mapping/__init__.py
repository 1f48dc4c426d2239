"""The back end: keyframes, loop closure, the pose graph and the maps."""
