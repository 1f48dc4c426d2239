"""ROS 1 bags and rosbag2 of any version, whole or cut off, without ROS."""
