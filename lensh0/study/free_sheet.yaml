# Priors for real lenses with the mass sheet free. Six lenses cannot measure the population's gamma,
# so that stays at the fit's own prior. The anisotropy is the default.
gamma_mean: {mean: 2.0, std: 0}
gamma_scatter: {mean: 0.15, std: 0}
mass_sheet: {low: 0.5, high: 1.5}
mass_sheet_scatter: {low: 0.001, high: 0.5, log: true}
anisotropy_scatter: {low: 0.01, high: 0.3, log: true}
