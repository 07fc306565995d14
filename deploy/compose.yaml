# docker compose -f deploy/compose.yaml up --build
name: stabvard

services:
  stabvard:
    build: {context: .., dockerfile: deploy/Dockerfile}
    restart: unless-stopped
    ports: ["127.0.0.1:11139:11139"]
    # devices: [/dev/ttyUSB0]
    volumes:
      - ./stabvard.yaml:/etc/stabvard/stabvard.yaml:ro
      - stabvard:/var/lib/stabvard
  mosquitto:
    image: eclipse-mosquitto:2
    restart: unless-stopped
    ports: ["127.0.0.1:1883:1883"]
    volumes:
      - ./mosquitto.conf:/mosquitto/config/mosquitto.conf:ro
      - mosquitto:/mosquitto/data
  prometheus:
    image: prom/prometheus:v2.53.3
    restart: unless-stopped
    command:
      - --config.file=/etc/prometheus/prometheus.yml
      - --storage.tsdb.path=/prometheus
      - --storage.tsdb.retention.time=400d
    ports: ["127.0.0.1:9090:9090"]
    volumes:
      - ./prometheus:/etc/prometheus:ro
      - prometheus:/prometheus
  alertmanager:
    image: prom/alertmanager:v0.27.0
    restart: unless-stopped
    ports: ["127.0.0.1:9093:9093"]
    volumes:
      - ./alertmanager.yml:/etc/alertmanager/alertmanager.yml:ro
  grafana:
    image: grafana/grafana:11.6.1
    restart: unless-stopped
    ports: ["127.0.0.1:3000:3000"]
    volumes:
      - ./grafana/provisioning:/etc/grafana/provisioning:ro
      - ./grafana/dashboards:/etc/grafana/dashboards:ro
      - grafana:/var/lib/grafana

volumes:
  stabvard:
  mosquitto:
  prometheus:
  grafana:
