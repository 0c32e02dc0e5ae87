# MESHMPC_TOKEN=... GRAFANA_PASSWORD=... docker compose -f deploy/compose.yaml up --build
name: meshmpc
services:
  meshmpc:
    build: {context: .., dockerfile: deploy/Dockerfile}
    # For your own network, mount its folder and name its files here.
    command: [meshmpc, serve, academic, --period, "0.1", --host, 0.0.0.0, --state, /var/lib/meshmpc]
    environment:
      MESHMPC_TOKEN: ${MESHMPC_TOKEN:?choose a token for the API}
    ports: ["127.0.0.1:8080:8080"]
    volumes: ["state:/var/lib/meshmpc"]
    init: true
    shm_size: 512m
    stop_grace_period: 30s
    restart: unless-stopped
    healthcheck:
      test: [CMD, python, -c, "import urllib.request as u; u.urlopen('http://127.0.0.1:8080/readyz')"]
      start_period: 60s

  prometheus:
    image: prom/prometheus:v3.5.0
    ports: ["127.0.0.1:9090:9090"]
    volumes: ["./prometheus:/etc/prometheus:ro", "prometheus:/prometheus"]
    restart: unless-stopped

  grafana:
    image: grafana/grafana:12.1.0
    environment:
      GF_SECURITY_ADMIN_PASSWORD: ${GRAFANA_PASSWORD:?choose a password for Grafana}
      GF_ANALYTICS_REPORTING_ENABLED: "false"
      GF_ANALYTICS_CHECK_FOR_UPDATES: "false"
      GF_ANALYTICS_CHECK_FOR_PLUGIN_UPDATES: "false"
      GF_PLUGINS_PREINSTALL_DISABLED: "true"
    ports: ["127.0.0.1:3000:3000"]
    volumes:
      - ./grafana/datasource.yaml:/etc/grafana/provisioning/datasources/meshmpc.yaml:ro
      - ./grafana/provider.yaml:/etc/grafana/provisioning/dashboards/meshmpc.yaml:ro
      - ./grafana/dashboard.json:/etc/grafana/dashboards/meshmpc.json:ro
    restart: unless-stopped

volumes:
  state: {}
  prometheus: {}
