"""How fast `rarely` is. Machines differ and drift, so every figure is a ratio taken within one run."""
