"""What joins the tracker and the mapper: the pipeline, `Odometry` and `Estimate`."""
