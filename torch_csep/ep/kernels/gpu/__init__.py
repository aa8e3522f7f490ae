"""The kernels in Triton, for real data in float32. Importing any module here imports Triton."""
