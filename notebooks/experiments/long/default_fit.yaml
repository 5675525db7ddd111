description: The default settings of the fit, on the test lenses with their true PSF
networks: [general]
method: fit
prior: {}
orbits: 1
