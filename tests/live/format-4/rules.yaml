version: 1
rules:
  - name: stays
    sequence: [{like: "down*", where: {severity: major}}]
    not_followed_by: {cleared: down, for: 10m}
    by: cell
    incident: {per: site, at_least: 1, until: [{cleared: down}], over: 1d}
  - name: wide
    sequence: [down]
    by: cell
    incident: {per: site, at_least: 2, count: locations, until: [{cleared: down}], for: 20m, keep_for: 5m}
  - {name: both, sequence: [down, {like: "*"}], order: any, within: 1h, by: site}
  - {name: shared, sequence: [{like: "*"}, hum], frequency: distinct, within: 1h, by: site}
  - {name: sudden, sequence: [hum], not_preceded_by: {alarm: down, for: 30m}, by: cell}
