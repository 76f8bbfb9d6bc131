# For each rule, what opens its incident, and a near miss.
version: 1
rules: network
cases:
  - name: link-flapping opens at the third fall of one port
    events:
      - &down
        time: 0s
        alarm: PKT_INFRA-LINK-3-UPDOWN
        location: {host: r1, interface: Te0/0/0/1}
        fields: {message: "Interface Te0/0/0/1, changed state to Down"}
      - {<<: *down, time: 1m, repeat: 2, every: 1m}
    incidents: [{rule: link-flapping, time: 2m}]
  - name: link-flapping stays shut if the falls are on two ports, with a rise between
    events:
      - *down
      - &up
        <<: *down
        time: 30s
        fields: {message: "Interface Te0/0/0/1, changed state to Up"}
      - {<<: *down, time: 1m, location: {host: r1, interface: [Te0/0/0/1, Te0/0/0/2]}}
    incidents: none

  - name: link-stays-down opens after ten minutes, and resolves with the link
    events: [*down, {<<: *up, time: 25m}]
    incidents:
      - {rule: link-stays-down, time: 10m}
      - {rule: link-stays-down, time: 25m, status: resolved}
  - name: link-stays-down stays shut if the link is back in time
    events: [*down, {<<: *up, time: 10m}]
    until: 1h
    incidents: none
  - name: link-stays-down reads Junos, and is not cancelled by another port
    events:
      - time: 0s
        alarm: SNMP_TRAP_LINK_DOWN
        location: {host: j1, interface: [ge-0/0/0, ge-0/0/1]}
        fields: {message: "ifIndex 520, ifAdminStatus up(1), ifOperStatus down(2)"}
      - time: 1m
        alarm: SNMP_TRAP_LINK_UP
        location: {host: j1, interface: ge-0/0/1}
        fields: {message: "ifIndex 521, ifAdminStatus up(1), ifOperStatus up(1)"}
    until: 1h
    incidents: [{rule: link-stays-down, group: {host: j1, interface: ge-0/0/0}, time: 10m}]

  - name: session-lost-after-link opens for BGP
    events:
      - *down
      - &bgp
        time: 3m
        alarm: ROUTING-BGP-5-ADJCHANGE
        location: {host: r1}
        fields: {message: neighbor 192.0.2.1 Down - hold time expired}
    incidents: [{rule: session-lost-after-link, time: 3m}]
  - name: session-lost-after-link opens for OSPF in the same second
    events:
      - *down
      - time: 0s
        alarm: OSPF-5-ADJCHG
        location: {host: r1}
        fields: {message: "Process 1, Nbr 192.0.2.1 on Te0/0/0/1 from FULL to DOWN"}
    incidents: [{rule: session-lost-after-link, time: 0s}]
  - name: session-lost-after-link stays shut if the session comes up
    events: [*down, {<<: *bgp, fields: {message: neighbor 192.0.2.1 Up}}]
    incidents: none

  - name: bgp-cleared opens where the command was given
    events:
      - {<<: *bgp, fields: {message: neighbor 192.0.2.1 Down - User clear requested}}
    incidents: [{rule: bgp-cleared, group: {host: r1}}]
  - name: bgp-cleared stays shut at the neighbour
    events:
      - {<<: *bgp, fields: {message: neighbor 192.0.2.2 Down - BGP Notification received}}
    incidents: none

  - name: reboot-after-power-fault opens
    events:
      - {time: 0s, alarm: PLATFORM_ENV-1-FRU_PS_ACCESS, location: {host: s1}}
      - {time: 8m, alarm: SYS-5-RESTART, location: {host: s1}}
    incidents: [{rule: reboot-after-power-fault, time: 8m}]
  - name: reboot-after-power-fault stays shut if the reboot comes first
    events:
      - {time: 0s, alarm: SYS-5-RESTART, location: {host: s1}}
      - {time: 1m, alarm: PLATFORM_ENV-1-FRU_PS_ACCESS, location: {host: s1}}
    incidents: none

  - name: login-after-failures opens after five failures
    events:
      - &failures
        {time: 0s, alarm: SEC_LOGIN-4-LOGIN_FAILED, location: {host: s1}, repeat: 5, every: 10s}
      - &success {time: 1m, alarm: SEC_LOGIN-5-LOGIN_SUCCESS, location: {host: s1}}
    incidents: [{rule: login-after-failures, time: 1m}]
  - name: login-after-failures stays shut after four
    events: [{<<: *failures, repeat: 4}, *success]
    incidents: none

  - name: heartbeat-missing opens after five silent minutes, and resolves with the next
    events:
      - &beats {time: 0s, alarm: heartbeat, location: {host: r1}, repeat: 10, every: 1m}
      - {<<: *beats, time: 30m}
    incidents:
      - {rule: heartbeat-missing, time: 14m}
      - {rule: heartbeat-missing, time: 30m, status: resolved}
  - name: heartbeat-missing stays shut if a few are lost
    events: [*beats, {<<: *beats, time: 14m}]
    incidents: none
  - name: heartbeat-missing stays open for as long as the host is silent
    events: [*beats]
    until: 30d
    incidents: [{rule: heartbeat-missing, time: 14m}]

  - name: a port that is shut on purpose is no outage
    events:
      - time: 0s
        alarm: SNMP_TRAP_LINK_DOWN
        location: {host: mx1, interface: irb.100}
        fields: {message: "ifIndex 5, ifAdminStatus down(2), ifOperStatus down(2), ifName irb.100"}
    until: 1h
    incidents: none
  - name: shutting a dead port ends its incident, and its line protocol is no second loss
    events:
      - &port
        time: 0s
        alarm: LINK-5-UPDOWN
        location: {host: s1, interface: Gi0/1}
        fields: {message: "Interface Gi0/1, changed state to down"}
      - <<: *port
        time: 1s
        alarm: LINEPROTO-5-UPDOWN
        fields: {message: "Line protocol on Interface Gi0/1, changed state to down"}
        repeat: 3
        every: 1s
      - <<: *port
        time: 20m
        alarm: LINK-5-CHANGED
        fields: {message: "Interface Gi0/1, changed state to administratively down"}
    until: 1d
    incidents:
      - {rule: link-stays-down, time: 10m}
      - {rule: link-stays-down, time: 20m, status: resolved}
  - name: link-stays-down opens on Arista
    events:
      - time: 0s
        alarm: LINEPROTO-5-UPDOWN
        location: {host: a1, interface: Ethernet49/1}
        fields: {message: "Line protocol on Interface Ethernet49/1 (uplink), changed state to down"}
    until: 1h
    incidents: [{rule: link-stays-down, time: 10m}]
