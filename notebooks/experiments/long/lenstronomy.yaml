description: The pixel fit of images that lenstronomy rendered
method: fit
n: 100
renderer: lenstronomy
