apiVersion: 1
providers:
  - {name: meshmpc, type: file, options: {path: /etc/grafana/dashboards}}
