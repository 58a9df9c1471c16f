Quay:
  Mill: 10
  Tromsø: 4
Mill:
  Tromsø: 2.5
