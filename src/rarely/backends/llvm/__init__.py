"""What is done to a kernel between Numba and machine code. Begin with `optimising`."""
