"""Search space, problem, driver and random numbers. Imports no other layer."""
