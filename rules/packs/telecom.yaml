# The 15 incidents of Li et al., "ONCE and ONCE+", with "colleciton" and "unavailible" corrected.
#
# Our choices, where the paper is silent: every threshold is taken `over: 1h`; a share must be
# passed and a count reached; the three outages of cells, base stations and network elements
# are critical; the rule of one alarm is `distinct`, so ten alarms in one second count as ten.
version: 1
rules:
  - name: cell-out-of-service
    sequence: [low voltage, base station disconnect, carrier wave alarm]
    within: 3m
    by: cell
    incident: {per: district, more_than: 10%, over: 1h, severity: critical}

  - name: ap-out-of-service
    sequence: [AP reboot, AP fault]
    within: 5m
    by: cell
    incident: {per: district, more_than: 5%, over: 1h}

  - name: apg-process-failure-1
    sequence:
      - APG process reinitiated
      - statistics and traffic measurement collection timeout fault
      - CPT fault
    within: 5m
    by: cell
    incident: {per: district, more_than: 5%, over: 1h}

  - name: apg-process-failure-2
    sequence:
      - APG process reinitiated
      - CPT fault
      - statistics and traffic measurement collection timeout fault
    within: 5m
    by: cell
    incident: {per: district, more_than: 5%, over: 1h}

  - name: ne-out-of-service
    sequence: [SNT fault, MSC fault, MSC fault]
    within: 5m
    by: ne
    incident: {at_least: 10, over: 1h, severity: critical}

  - name: base-station-out-of-service
    sequence: [carrier wave alarm, DTS fault, DS fault]
    within: 15m
    by: base_station
    incident: {at_least: 5, over: 1h, severity: critical}

  - name: ne-communication-blocked
    sequence: [digital path unavailable state fault, digital path fault supervision]
    within: 5m
    by: ne
    incident: {at_least: 5, over: 1h}

  - name: ne-synchronous-failure
    sequence: [synchronous digital path fault supervision, synchronous fault]
    within: 5m
    by: ne
    incident: {at_least: 5, over: 1h}

  - name: gateway-articulate-failure-1
    sequence: [GARP fault, MGW fault, gateway channel fault, gateway block alarm]
    within: 5m
    by: gateway
    incident: {per: district, more_than: 5%, over: 1h}

  - name: gateway-articulate-failure-2
    sequence: [SER reinitiated, MGW fault, gateway channel fault, gateway block alarm]
    within: 5m
    by: gateway
    incident: {per: district, more_than: 5%, over: 1h}

  - name: sae-monitor-failure
    sequence: [NE_e alarm, audit monitor alarm, NE threshold alarm]
    within: 5m
    by: ne
    incident: {at_least: 10, over: 1h}

  - name: ne-signal-failure
    sequence: [signalling link alarm]
    within: 3m
    by: ne
    frequency: distinct  # ten alarms in one second count as ten
    incident: {at_least: 10, over: 1h}

  - name: billing-failure
    sequence: [billing equipment fault, abnormal storage of billing data, billing file fault]
    within: 3m
    by: district
    incident: {at_least: 10, over: 1h}

  - name: fiber-link-failure
    sequence: [IP signal alarm, optical fiber fault]
    within: 3m
    by: district
    incident: {at_least: 5, over: 1h}

  - name: ac-failure
    sequence:
      - DHCP resource alarm
      - AC power alarm
      - portal service fault
      - RADIUS billing server fault
      - RADIUS authentication fault
    within: 5m
    by: district
    incident: {at_least: 5, over: 1h}
