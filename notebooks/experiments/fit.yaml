description: The pixel fit of all test lenses, at each exposure
networks: [A1, A2, A3]
method: fit
