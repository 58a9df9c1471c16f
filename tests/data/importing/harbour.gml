# An invented network with the quirks of the Topology Zoo's files.
graph [
  Network "Harbour"
  label "Harbour"
  node [
    id 0
    label "Quay"
    Longitude -3.5
  ]
  node [
    id 1
    label "None"
  ]
  node [
    id 2
    label "None"
  ]
  node [
    id 3
    label "Troms&#248;, North"
  ]
  node [
    id 4
    label "Dock 1/2"
  ]
  node [
    id 5
    label "Island"
  ]
  node [
    id 6
    label "Spur"
  ]
  edge [
    source 1
    target 0
    LinkLabel "1 Gbps [lit]"
    LinkSpeedRaw 1000000000.0
  ]
  edge [
    source 0
    target 1
    LinkSpeedRaw 1000000000.0
  ]
  edge [
    source 0
    target 2
    LinkSpeedRaw 2.5e9
  ]
  edge [
    source 3
    target 1
    LinkSpeedRaw 622000000.0
  ]
  edge [
    source 2
    target 3
    LinkLabel "Dark fibre"
  ]
  edge [
    source 3
    target 3
  ]
  edge [
    source 3
    target 4
    LinkSpeedRaw 10000000000.0
  ]
  edge [
    source 1
    target 6
    LinkSpeedRaw 155000000.0
  ]
]
