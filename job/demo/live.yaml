version: 1
rules:
  - name: cell-out-of-service
    sequence: [low voltage, base station disconnect, carrier wave alarm]
    within: 3m
    by: cell
    incident:
      per: district
      more_than: 10%
      until: [{cleared: carrier wave alarm}]
      over: 1h
      severity: critical
      labels: {team: radio}
      annotations: {action: "Send a crew to {{ district }}: {{ value }} cells are down."}
  - name: overheating
    sequence: [fan fault, high temperature]
    within: 1m
    by: base_station
    incident: {at_least: 1, over: 20s, severity: minor}
  - name: gateway-lost
    sequence: [gateway unreachable]
    not_followed_by: {cleared: gateway unreachable, for: 30s}
    by: gateway
    incident: {at_least: 1, until: [{cleared: gateway unreachable}]}
  - name: node-down
    sequence: [node down]
    by: node
    incident:
      at_least: 1
      until: [{cleared: node down}]
      caused_by: [{rule: node-down, via: topology}]
      wait: 5s
