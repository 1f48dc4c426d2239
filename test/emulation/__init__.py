"""CUDA and CuPy on the host, strict enough to catch what a GPU would get wrong."""
