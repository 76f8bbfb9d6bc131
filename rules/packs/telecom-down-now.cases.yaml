# For each share, locations that are down together open it, and those down in turn do not.
version: 1
rules: telecom-down-now
inventory:
  - {district: North, cell: [C1, C2, C3, C4, C5, C6, C7, C8, C9, C10]}
  - {district: North, cell: [C11, C12, C13, C14, C15, C16, C17, C18, C19, C20]}
  - {district: North, gateway: [G1, G2, G3, G4, G5, G6, G7, G8, G9, G10]}
  - {district: North, gateway: [G11, G12, G13, G14, G15, G16, G17, G18, G19, G20]}
cases:
  - name: cell-out-of-service opens only while enough are down
    events:
      - {time: 0s, alarm: low voltage, location: {cell: [C1, C2]}}
      - {time: 1m, alarm: base station disconnect, location: {cell: [C1, C2]}}
      - {time: 2m, alarm: carrier wave alarm, location: {cell: [C1, C2]}}
      - {time: 2h, alarm: low voltage, location: {cell: C3}}
      - {time: 2h1m, alarm: base station disconnect, location: {cell: C3}}
      - {time: 2h2m, alarm: carrier wave alarm, location: {cell: C3}}
      - {time: 3h, alarm: {cleared: carrier wave alarm}, location: {cell: C1}}
      - {time: 3h30m, alarm: {cleared: carrier wave alarm}, location: {cell: C3}}
      - {time: 4h, alarm: low voltage, location: {cell: C4}}
      - {time: 4h1m, alarm: base station disconnect, location: {cell: C4}}
      - {time: 4h2m, alarm: carrier wave alarm, location: {cell: C4}}
    incidents:
      - {rule: cell-out-of-service, time: 2h2m}
      - {rule: cell-out-of-service, time: 3h, status: resolved}

  - name: ap-out-of-service opens only while enough are down
    events:
      - {time: 0s, alarm: AP reboot, location: {cell: C1}}
      - {time: 1m, alarm: AP fault, location: {cell: C1}}
      - {time: 2h, alarm: AP reboot, location: {cell: C3}}
      - {time: 2h1m, alarm: AP fault, location: {cell: C3}}
      - {time: 3h, alarm: {cleared: AP fault}, location: {cell: C1}}
      - {time: 3h30m, alarm: {cleared: AP fault}, location: {cell: C3}}
      - {time: 4h, alarm: AP reboot, location: {cell: C4}}
      - {time: 4h1m, alarm: AP fault, location: {cell: C4}}
    incidents:
      - {rule: ap-out-of-service, time: 2h1m}
      - {rule: ap-out-of-service, time: 3h, status: resolved}

  - name: apg-process-failure-1 opens only while enough are down
    events:
      - {time: 0s, alarm: APG process reinitiated, location: {cell: C1}}
      - {time: 1m, alarm: statistics and traffic measurement collection timeout fault,
         location: {cell: C1}}
      - {time: 2m, alarm: CPT fault, location: {cell: C1}}
      - {time: 2h, alarm: APG process reinitiated, location: {cell: C3}}
      - {time: 2h1m, alarm: statistics and traffic measurement collection timeout fault,
         location: {cell: C3}}
      - {time: 2h2m, alarm: CPT fault, location: {cell: C3}}
      - {time: 3h, alarm: {cleared: CPT fault}, location: {cell: C1}}
      - {time: 3h30m, alarm: {cleared: CPT fault}, location: {cell: C3}}
      - {time: 4h, alarm: APG process reinitiated, location: {cell: C4}}
      - {time: 4h1m, alarm: statistics and traffic measurement collection timeout fault,
         location: {cell: C4}}
      - {time: 4h2m, alarm: CPT fault, location: {cell: C4}}
    incidents:
      - {rule: apg-process-failure-1, time: 2h2m}
      - {rule: apg-process-failure-1, time: 3h, status: resolved}

  - name: apg-process-failure-2 opens only while enough are down
    events:
      - {time: 0s, alarm: APG process reinitiated, location: {cell: C1}}
      - {time: 1m, alarm: CPT fault, location: {cell: C1}}
      - {time: 2m, alarm: statistics and traffic measurement collection timeout fault,
         location: {cell: C1}}
      - {time: 2h, alarm: APG process reinitiated, location: {cell: C3}}
      - {time: 2h1m, alarm: CPT fault, location: {cell: C3}}
      - {time: 2h2m, alarm: statistics and traffic measurement collection timeout fault,
         location: {cell: C3}}
      - {time: 3h, alarm: {cleared: statistics and traffic measurement collection timeout fault},
         location: {cell: C1}}
      - {time: 3h30m, alarm: {cleared: statistics and traffic measurement collection timeout fault},
         location: {cell: C3}}
      - {time: 4h, alarm: APG process reinitiated, location: {cell: C4}}
      - {time: 4h1m, alarm: CPT fault, location: {cell: C4}}
      - {time: 4h2m, alarm: statistics and traffic measurement collection timeout fault,
         location: {cell: C4}}
    incidents:
      - {rule: apg-process-failure-2, time: 2h2m}
      - {rule: apg-process-failure-2, time: 3h, status: resolved}

  - name: gateway-articulate-failure-1 opens only while enough are down
    events:
      - {time: 0s, alarm: GARP fault, location: {gateway: G1}}
      - {time: 1m, alarm: MGW fault, location: {gateway: G1}}
      - {time: 2m, alarm: gateway channel fault, location: {gateway: G1}}
      - {time: 3m, alarm: gateway block alarm, location: {gateway: G1}}
      - {time: 2h, alarm: GARP fault, location: {gateway: G3}}
      - {time: 2h1m, alarm: MGW fault, location: {gateway: G3}}
      - {time: 2h2m, alarm: gateway channel fault, location: {gateway: G3}}
      - {time: 2h3m, alarm: gateway block alarm, location: {gateway: G3}}
      - {time: 3h, alarm: {cleared: gateway block alarm}, location: {gateway: G1}}
      - {time: 3h30m, alarm: {cleared: gateway block alarm}, location: {gateway: G3}}
      - {time: 4h, alarm: GARP fault, location: {gateway: G4}}
      - {time: 4h1m, alarm: MGW fault, location: {gateway: G4}}
      - {time: 4h2m, alarm: gateway channel fault, location: {gateway: G4}}
      - {time: 4h3m, alarm: gateway block alarm, location: {gateway: G4}}
    incidents:
      - {rule: gateway-articulate-failure-1, time: 2h3m}
      - {rule: gateway-articulate-failure-1, time: 3h, status: resolved}

  - name: gateway-articulate-failure-2 opens only while enough are down
    events:
      - {time: 0s, alarm: SER reinitiated, location: {gateway: G1}}
      - {time: 1m, alarm: MGW fault, location: {gateway: G1}}
      - {time: 2m, alarm: gateway channel fault, location: {gateway: G1}}
      - {time: 3m, alarm: gateway block alarm, location: {gateway: G1}}
      - {time: 2h, alarm: SER reinitiated, location: {gateway: G3}}
      - {time: 2h1m, alarm: MGW fault, location: {gateway: G3}}
      - {time: 2h2m, alarm: gateway channel fault, location: {gateway: G3}}
      - {time: 2h3m, alarm: gateway block alarm, location: {gateway: G3}}
      - {time: 3h, alarm: {cleared: gateway block alarm}, location: {gateway: G1}}
      - {time: 3h30m, alarm: {cleared: gateway block alarm}, location: {gateway: G3}}
      - {time: 4h, alarm: SER reinitiated, location: {gateway: G4}}
      - {time: 4h1m, alarm: MGW fault, location: {gateway: G4}}
      - {time: 4h2m, alarm: gateway channel fault, location: {gateway: G4}}
      - {time: 4h3m, alarm: gateway block alarm, location: {gateway: G4}}
    incidents:
      - {rule: gateway-articulate-failure-2, time: 2h3m}
      - {rule: gateway-articulate-failure-2, time: 3h, status: resolved}
