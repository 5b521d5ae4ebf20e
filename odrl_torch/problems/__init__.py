"""All that is causal: the nuisances that a problem needs, its gains, and the value of a decision."""
