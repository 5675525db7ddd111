description: The default network, on all test lenses at 1 orbit
networks: [general]
prior: {}
orbits: 1
