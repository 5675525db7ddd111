description: All test lenses at 1 orbit
networks: [A2]
