"""The methods that dgtime races, for M u_t + Σ D^order K u = F(t)."""
