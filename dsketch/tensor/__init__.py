"""SVD, Tucker and CP decompositions from sketches."""
