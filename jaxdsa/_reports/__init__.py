"""Statistics, tables, plots and pages, from results alone."""
