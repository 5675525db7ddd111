description: All test lenses at 0.5 orbit
networks: [A1]
