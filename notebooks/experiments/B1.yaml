description: Doubles, at each exposure
networks: [A1, A2, A3]
images: doubles
