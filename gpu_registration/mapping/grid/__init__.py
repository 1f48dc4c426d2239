"""From keyframes to rays, and from rays to the occupancy grid and the cloud that users see."""
