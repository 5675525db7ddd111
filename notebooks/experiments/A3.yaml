description: All test lenses at 2 orbits
networks: [A3]
