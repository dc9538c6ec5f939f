"""Plan a grid of runs, batch it onto devices, and store and resume it."""
