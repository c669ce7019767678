apiVersion: 1
providers:
  - name: despd
    type: file
    options:
      path: /etc/grafana/dashboards
