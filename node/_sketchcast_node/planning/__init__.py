"""One node's share of the distributed planner. docs/planning.md defines κ, δ, σ, μ, B and Ψ.

The planner runs several *starts* side by side. Each is one whole solution, with its own κ, flows
and prices, and the best becomes the plan. A *choice* is a node whose δ has to be searched for. The
source steers the search with *orders*, from the totals of regular *audits*.
"""
