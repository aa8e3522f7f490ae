"""The experiments of Braunstein, Muntoni, Pagnani and Pieropan (2019)."""
