description: 2,000 further lenses with the network, at each exposure
networks: [A1, A2, A3]
lenses: survey
n: 2000
