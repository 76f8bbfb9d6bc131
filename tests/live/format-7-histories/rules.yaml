version: 1
rules:
  - name: down
    sequence: [LOS]
    by: device
    incident: {per: [], at_least: 1, count: locations, until: [{cleared: LOS}]}
