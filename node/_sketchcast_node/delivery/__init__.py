"""One node's state machine for getting versions and passing them on. It does no I/O.

    machine      events in, effects out; one for the node's life
      wiring       the network code
      source       at the source: numbering versions, and telling publishers the outcome
      dataset      one name: the order of its versions
        upstream     what it tells the in-neighbours, with `reports`
        downstream   what the out-neighbours want, and the packets that go to them
        update       one version: the table of its phases, with `decoding` and `setbacks`
          passage      its workspace, and what passes through it
            transfer     rows, which `intake` joins from all feeds
            exchange     questions and answers, likewise

`policy` holds every decision that depends on the node's role or on the scheme. `ports` is what
the machine is given, `effects` what it hands back, and `context` what all its parts share.
"""
