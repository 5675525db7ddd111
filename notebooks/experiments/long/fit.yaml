description: 1,000 further lenses with the pixel fit
method: fit
lenses: survey
n: 1000
