"""Volterra processes: their grid and its weight, the kernel's expansion and tree,
the moments of the small jumps, and the process."""
