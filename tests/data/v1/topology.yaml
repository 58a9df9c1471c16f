# Format 1, with every key and every spelling of a value. Later releases must read it unchanged.
version: 1
name: Every key
source: origin
terminals: [Zürich, NO, São Paulo]
rate: 2.5
rounds: 50
change: 2%
caches:
  - 010
  - 1.10: {kind: quadratic, weight: 0.25}
  - Zürich: none
  - NO: {weight: 3}
cache_cost: {kind: linear, weight: 0.5}
scheme: paper
unit: 10 Mbit/s
links:
  - &uplink {from: origin, to: 010, capacity: 4, delay: 20ms}
  - {<<: *uplink, to: 1.10}
  - {from: 010, to: Zürich, capacity: 1e1, cost: linear}
  - {from: 1.10, to: Zürich, capacity: 2.5, cost: {kind: quadratic, weight: 2}}
  - {from: 1.10, to: NO, capacity: 3, cost: {weight: 4}, delay: 0.1s}
  - from: Zürich
    to: São Paulo
    capacity: 6
    cost: mm1
    delay: 500us
