description: The network general, on lenses of the paper's population
networks: [general]
lenses: survey
n: 1000
prior: {}
orbits: 1
