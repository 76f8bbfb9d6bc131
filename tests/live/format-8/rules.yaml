version: 1
rules:
  - name: down
    sequence: [down]
    by: host
    incident: {at_least: 1, until: [up]}
  - name: link
    sequence: [down]
    not_followed_by: {alarm: up, for: 2m}
    by: host
    incident: {at_least: 1, until: [up]}
  - name: pair
    sequence: [hum, trip]
    within: 1m
    by: host
    incident: {at_least: 1}
