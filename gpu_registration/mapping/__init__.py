"""What is built from placed scans: occupancy grid, submaps, pose graph."""
