description: The network general, on drizzled images with clumpy hosts
networks: [general]
prior: {clumpiness: {low: -0.2, high: 0.2}}
orbits: 1
renderer: drizzled
