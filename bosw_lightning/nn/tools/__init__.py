"""What is built from slices: an estimate with its error bar, all pairs, the worst direction, barycentres, morphs."""
