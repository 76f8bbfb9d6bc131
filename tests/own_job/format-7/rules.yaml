version: 1
rules:
  - name: once
    sequence: [a, b, {like: "a*"}]
    within: 12s
    unless: [x]
    by: cell
    incident: {per: district, more_than: 30%, over: 15s, keep_for: 2s}
  - name: distinct
    sequence: [{alarm: a, times: 2}, {alarm: b, where: {peers: {at_least: 2}}}]
    within: 20s
    frequency: distinct
    ties: any-order
    by: district
    incident: {at_least: 3, over: 10s, for: 2s}
  - name: any-order
    sequence: [a, {alarm: x, where: {vendor: acme}}]
    order: any
    within: 8s
    by: cell
    incident: {per: district, at_least: 2, count: locations, until: [{cleared: a}]}
  - name: absent
    sequence: [{alarm: b, where: {severity: major}}]
    not_preceded_by: {alarm: x, for: 1s}
    not_followed_by: {cleared: b, for: 6s}
    by: cell
    incident: {at_least: 1, until: [{cleared: [a, b]}]}
