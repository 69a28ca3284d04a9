"""IPOPT on the whole window, as a reference. `stagings` calls it, on the programmes that the other files state."""
