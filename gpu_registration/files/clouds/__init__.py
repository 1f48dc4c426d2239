"""Reading and writing single clouds."""
