# An Alertmanager configuration for oncewatch. Replace the three URLs, and keep messages.tmpl beside it.
templates: [messages.tmpl]

route:
  receiver: chat
  # One message for each rule, however many of its incidents open together.
  group_by: [alertname]
  group_wait: 10s
  group_interval: 1m
  repeat_interval: 4h
  routes:
    - matchers: [alertname="OncewatchWatchdog"]
      receiver: dead-mans-switch
      group_interval: 30s
      repeat_interval: 30s
    - matchers: [severity="critical"]
      receiver: on-call
      # The on-call tool gets each incident apart, so that each is acknowledged apart.
      group_by: [alertname, incident]
      continue: true
    - receiver: chat

receivers:
  - name: chat
    slack_configs:
      - api_url: https://chat.example/slack-webhook
        send_resolved: true
        title: '{{ template "oncewatch.title" . }}'
        title_link: '{{ (index .Alerts 0).GeneratorURL }}'
        text: '{{ template "oncewatch.text" . }}'
        fallback: '{{ template "oncewatch.title" . }}'
        color: '{{ template "oncewatch.color" . }}'
  # A webhook gets Alertmanager's own JSON, in which `commonAnnotations.summary` is the message.
  - name: on-call
    webhook_configs: [{url: "https://on-call.example/webhook"}]
  - name: dead-mans-switch
    webhook_configs: [{url: "https://heartbeat.example/oncewatch", send_resolved: false}]
