apiVersion: 1

datasources:
  - name: slimwire
    uid: slimwire
    type: prometheus
    access: proxy
    url: http://localhost:9090
    jsonData:
      timeInterval: 15s # the scrape interval, from which Grafana derives $__rate_interval
