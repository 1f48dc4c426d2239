"""Messages and packets to Scan, and the transform tree. Nothing here needs ROS."""
