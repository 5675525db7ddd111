description: The pixel fit of drizzled images with wrong PSFs, whose hosts are all clumpy
networks: [general]
method: fit
lenses: survey
n: 60
prior: {clumpiness: {low: 0.0, high: 0.2}}
orbits: 1
renderer: drizzled
