description: The pixel fit of drizzled images with wrong PSFs
networks: [general]
method: fit
prior: {}
orbits: 1
renderer: drizzled
