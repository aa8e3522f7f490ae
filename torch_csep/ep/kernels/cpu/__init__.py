"""The kernels in C++, for real data on a CPU. Their sources are in `src/`."""
