apiVersion: 1
providers:
  - name: stabvard
    folder: stabvard
    type: file
    options: {path: /etc/grafana/dashboards}
