"""The two devices, and the kernels that both run."""
