"""From a function on NumPy's arrays to CasADi's expressions."""
