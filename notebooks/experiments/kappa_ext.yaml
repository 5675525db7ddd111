description: A mean external convergence that the analysis takes to be zero
sweep:
  kappa_ext: [-0.04, -0.02, 0, 0.02, 0.04]
