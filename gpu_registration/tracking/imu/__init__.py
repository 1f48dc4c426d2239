"""An IMU: its samples, its calibration against the lidar, and its part in the filter."""
