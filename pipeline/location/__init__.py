"""Gives the locator its evidence, locates a leak between any two periods, and plans step tests and shut-offs."""
