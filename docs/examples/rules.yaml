version: 1
rules:
  - name: cell-out-of-service
    sequence: [low voltage, base station disconnect, carrier wave alarm]
    within: 3m
    by: cell
    incident: {per: district, more_than: 25%, over: 1h, severity: critical}
