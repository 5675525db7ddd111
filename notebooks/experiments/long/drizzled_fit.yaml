description: The pixel fit of drizzled images with wrong PSFs and clumpy hosts
networks: [general]
method: fit
prior: {clumpiness: {low: -0.2, high: 0.2}}
orbits: 1
renderer: drizzled
