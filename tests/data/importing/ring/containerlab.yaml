name: ring
topology:
  nodes:
    Quay: {kind: linux}
    Mill:
    Tromsø:
  links:
    - endpoints: ["Quay:eth1", "Mill:eth1"]
      vars: {bandwidth: 10}
    - endpoints: ["Mill:eth2", "Tromsø:eth1"]
      vars: {bandwidth: 2.5}
    - endpoints: [{node: Quay, interface: eth2}, {node: Tromsø, interface: eth2}]
      vars: {bandwidth: 4}
