"""Network reading, demand curves, leak laws and the solver."""
