# A lensh0 lens model. Name a copy in the catalogue's column `model` to fit it again.
# A number fixes a parameter. A mapping gives its prior (mean, std, low, high) and where the fit
# starts (start); with a start alone it has the default prior. Lengths are in arcsec.
format_version: 1
search: false
multipoles: true
alternatives: true
dust: false
astrometry: {start: 0.00204158}
misalignment: {start: 0.0201461}
deflectors:
  main:
    kind: power-law
    theta_E: {start: 1.02154}
    gamma: {start: 2.07621}
    e1: {start: 0.0188484}
    e2: {start: 0.021714}
    gamma1: {start: 0.010057}
    gamma2: {start: 0.0129981}
    center_x: {start: -0.0170827}
    center_y: {start: -0.112441}
    source_x: {start: 0.133304}
    source_y: {start: -0.0879021}
    R_source: {start: 0.342046}
    a3: {start: 0.00163221}
    b3: {start: -0.00238376}
    a4: {start: 0.00249762}
    b4: {start: 0.00153706}
sources: {}
galaxies: {}
stars: {}
solution: lens00000.npz
