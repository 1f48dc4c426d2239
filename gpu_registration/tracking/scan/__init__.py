"""A scan before it is matched, and what is known of each lidar."""
