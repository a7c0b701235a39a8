apiVersion: 1

providers:
  - name: slimwire
    folder: slimwire
    type: file
    options:
      path: /usr/share/slimwire/grafana/dashboards
