version: 1
rules:
  - {name: outage, sequence: [hum, trip], within: 5m, by: host}
