# What pages. The cases of the `network` pack show what opens each incident.
version: 1
rules: network-causes
topology:
  - {upstream: core, downstream: [r1, r2]}
  - {upstream: r1, downstream: [single, dual]}
  - {upstream: r2, downstream: dual}
cases:
  - name: a silent router stands for what is cut off behind it
    events:
      - {time: 0s, alarm: heartbeat, location: {host: single}}
      - {time: 2m, alarm: heartbeat, location: {host: r1}}
    until: 20m
    pages: [{rule: heartbeat-missing, group: {host: r1}, time: 450s}]
  - name: a router with a second uplink pages for itself
    events: [{time: 0s, alarm: heartbeat, location: {host: [r1, dual]}}]
    until: 20m
    pages:
      - {rule: heartbeat-missing, group: {host: r1}}
      - {rule: heartbeat-missing, group: {host: dual}}

  - name: a silent router stands for its own link
    events:
      - {time: 0s, alarm: heartbeat, location: {host: r1}}
      - &down
        time: 0s
        alarm: PKT_INFRA-LINK-3-UPDOWN
        location: {host: r1, interface: Te0/0/0/1}
        fields: {message: "Interface Te0/0/0/1, changed state to Down"}
    until: 20m
    pages: [{rule: heartbeat-missing}]
  - name: a link that flaps stands for the session that it breaks
    events:
      - {<<: *down, repeat: 3, every: 10s}
      - time: 30s
        alarm: ROUTING-BGP-5-ADJCHANGE
        location: {host: r1}
        fields: {message: "neighbor 192.0.2.1 Down - Interface flap"}
    until: 5m
    pages: [{rule: link-flapping, time: 20s}]
