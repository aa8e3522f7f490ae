"""The C++ kernels, which are twins of some of the torch code for real data on a CPU."""
