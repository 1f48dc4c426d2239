"""Recordings of every kind, as scans and IMU samples in order."""
