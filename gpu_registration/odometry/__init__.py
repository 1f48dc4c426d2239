"""Following a sensor: prediction, local map, verification, recovery, loop closure; surveys."""
