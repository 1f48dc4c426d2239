"""Reading recordings and clouds; writing maps, trajectories and pictures."""
