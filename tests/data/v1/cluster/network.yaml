source: s
terminals: [t]
caches: [r, t]
scheme: paper
links:
  - {from: s, to: r, capacity: 10}
  - {from: r, to: t, capacity: 10}
