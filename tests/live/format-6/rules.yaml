version: 1
rules:
  - name: pair
    sequence: [a, b]
    within: 1m
    by: cell
    incident: {per: zone, at_least: 30%, until: [up], labels: {team: radio}}
  - {name: back, sequence: [a], by: cell}
