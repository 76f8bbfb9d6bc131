# Routers and switches, by their syslog messages.
#
# Columns: `alarm` is the vendor's mnemonic without its `%`, `message` is the text after it, `host`
# is the device, and `interface` is the port that a link's message names. The mnemonics are those
# of Cisco IOS, IOS XR and NX-OS and, for links and sessions, of Junos and Arista. `heartbeat` is any
# message of that name which your devices or your poller send at least every two minutes.
version: 1
rules:
  - name: link-flapping
    sequence:
      - &link-down
        like:
          - "*LINK-?-UPDOWN"
          - "LINEPROTO-5-UPDOWN"
          - "ETHPORT-5-IF_DOWN_LINK_FAILURE"
          - "*SNMP_TRAP_LINK_DOWN"
        where:
          message:
            matches: "(?i)(state to|is|ifOperStatus) (down|lowerLayerDown)"
            # Not a port that was shut on purpose. And Cisco reports a link twice, so the line
            # protocol counts only for Arista's names of ports.
            not:
              matches: "ifAdminStatus down|^Line protocol"
              not: {matches: "^Line protocol on Interface (Ethernet|Port-Channel|Management)[1-9]\\d*(/[1-9]\\d*)*[ ,]"}
      - {<<: *link-down, times: 2}
    within: 5m
    by: [host, interface]
    incident: {at_least: 1, over: 15m, severity: minor}

  - name: link-stays-down
    sequence: [*link-down]
    not_followed_by:
      <<: &link-up
        like:
          - "*LINK-?-UPDOWN"
          - "*LINK-5-CHANGED"
          - "LINEPROTO-5-UPDOWN"
          - "ETHPORT-5-IF_UP"
          - "ETHPORT-5-IF_DOWN_ADMIN_DOWN"
          - "*SNMP_TRAP_LINK_*"
        where:
          message: {matches: "(?i)(state to|is|ifOperStatus) up|(administratively|ifAdminStatus) down"}
      for: 10m
    by: [host, interface]
    incident: {at_least: 1, until: [*link-up], over: 7d}

  - name: session-lost-after-link
    sequence:
      - *link-down
      - like:
          - "*BGP-5-ADJCHANGE"
          - "*OSPF*-5-ADJCH*"
          - "*RPD_BGP_NEIGHBOR_STATE_CHANGED"
          - "*RPD_OSPF_NBRDOWN"
        where: {message: {matches: "(?i)\\bdown\\b|from Established to"}}
    within: 4m  # BGP's usual hold time is 3 minutes
    ties: any-order
    by: host
    incident: {at_least: 1, over: 15m}

  - name: bgp-cleared
    sequence:
      - {like: "*BGP-5-ADJCHANGE", where: {message: {matches: "(?i)\\bdown\\b.*user (clear|reset)"}}}
    frequency: distinct  # one for each neighbour, also within one millisecond
    by: host
    incident: {at_least: 1, over: 2m, severity: warning}

  - name: reboot-after-power-fault
    sequence:
      - like: ["*-PS_FAIL", "*-PSFAIL", "*-PEMFAIL", "*-FRU_PS_ACCESS"]
      - like: ["*SYS-5-RESTART", "ASCII-CFG-2-CONF_CONTROL"]
    within: 30m
    by: host
    incident: {at_least: 1, over: 1h, severity: critical}

  - name: login-after-failures
    sequence:
      - {alarm: [SEC_LOGIN-4-LOGIN_FAILED, SECURITY-SSHD-4-INFO_FAILURE], times: 5}
      - {alarm: SEC_LOGIN-5-LOGIN_SUCCESS, like: "SECURITY-SSHD-6-INFO_SUCCESS*"}
    within: 10m
    ties: any-order
    by: host
    incident: {at_least: 1, over: 1h, severity: critical}

  - name: heartbeat-missing
    sequence: [heartbeat]
    not_followed_by: {alarm: heartbeat, for: 5m}
    by: host
    incident: {at_least: 1, until: [heartbeat], severity: critical}
