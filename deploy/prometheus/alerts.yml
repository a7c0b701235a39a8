groups:
  - name: slimwire
    rules:
      - alert: SlimwireDown
        expr: up{job="slimwire"} == 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} does not answer; its traffic may be on the plain routes"

      # The links of a standby hub lack their `local` address, which the active hub holds.
      - alert: SlimwireLinkDown
        expr: >
          slimwire_link_up == 0
          unless on (job, instance, link) slimwire_link_info{state="no_local_address"}
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: "Link {{ $labels.link }} is down; `slimwire links` says why"

      - alert: SlimwireLinkHasNoActiveHub
        expr: >
          count by (link, far_end) (slimwire_link_info{state="no_local_address"})
          unless on (link, far_end) slimwire_link_info{state!="no_local_address"}
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: "No hub holds the `local` address of link {{ $labels.link }}; check keepalived, or add the address"

      - alert: SlimwireDrops
        expr: >
          rate(slimwire_link_drops_total{link!=""}[5m]) > 0.1
          and rate(slimwire_link_drops_total[5m])
            > 0.01 * sum without (direction) (rate(slimwire_link_packets_total[5m]))
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "Link {{ $labels.link }} drops over 1% of its packets; `slimwire links show` gives the reasons"

      - alert: SlimwirePortDrops
        expr: sum without (reason) (rate(slimwire_port_kernel_drops_total[5m])) > 1
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "The kernel drops frames of {{ $labels.port }} before a worker takes them; add cores"

      - alert: SlimwireContextTableNearlyFull
        expr: slimwire_link_context_fill_ratio > 0.9
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "Link {{ $labels.link }} has nearly no room for new flows; raise max_contexts or lanes"

      - alert: SlimwireWorkerSaturated
        expr: rate(slimwire_worker_busy_seconds_total[5m]) > 0.9
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "Worker {{ $labels.worker }} is over 90% busy; add cores, or turn ipcomp off"

      # Only for a link that carries over 10 kB/s, and that saved over a fifth of its bytes in the day before.
      - alert: SlimwireSavingsCollapsed
        expr: >
          slimwire:link_saving:ratio_rate15m < 0.5 * (slimwire:link_saving:ratio_rate1d offset 1h > 0.2)
          and sum without (direction) (rate(slimwire_link_plain_bytes_total[15m])) > 10000
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: "Link {{ $labels.link }} saves under half of what it did; `slimwire contexts` shows its flows"

      # Only for a link that carries over 1 kB/s, since keepalives outweigh the traffic of an idle one. A radio link has
      # no plain route to compare with.
      - alert: SlimwireLinkCostsMore
        expr: >
          slimwire:link_saving:ratio_rate15m < -0.02
          and sum without (direction) (rate(slimwire_link_plain_bytes_total[15m])) > 1000
          unless on (job, instance, link) slimwire_link_info{type="radio"}
        for: 30m
        labels: { severity: warning }
        annotations:
          summary: "Link {{ $labels.link }} sends more bytes than plain routing would; `slimwire links show` has advice"

      - alert: SlimwireFirewallBypassed
        expr: slimwire_firewall_bypassed == 1
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "Links' traffic bypasses the host's firewall or NAT rules; set `firewall` to auto in [dataplane]"

      - alert: SlimwirePortAbsent
        expr: slimwire_port_info{mode="absent"}
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "The interface of port {{ $labels.port }} is gone; restore it, or remove it from `ports`"

      - alert: SlimwirePriorityDrops
        expr: rate(slimwire_queue_drops_total{class="priority"}[5m]) > 0.1
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "Link {{ $labels.link }} drops voice or routing packets; admit fewer calls, or raise its rate or priority_share"

      - alert: SlimwireRadioDown
        expr: slimwire_link_radios_down > 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "A radio of link {{ $labels.link }} is not ready; `slimwire links show` says why"

      - alert: SlimwireReloadRefused
        expr: slimwire_config_reload_failed == 1
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "The config file is not what runs, and may stop the next start; `slimwire reload` says why"

      - alert: SlimwireEtcdAway
        expr: slimwire_etcd_up == 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "The hub runs on its last good config, and refuses changes; `slimwire status` says why"

      - alert: SlimwireUsageNotRecorded
        expr: slimwire_usage_error == 1
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "Usage cannot be saved, or some was lost; `slimwire status` says why"

      - alert: SlimwireLogLinesDropped
        expr: increase(slimwire_log_lines_dropped_total[10m]) > 0
        labels: { severity: warning }
        annotations:
          summary: "The log is losing lines; check the journal, or whatever else reads slimwire's standard error"

  # A day of samples for every link is too much to read every 15 seconds. A radio link's saving is that on the air.
  - name: slimwire-savings
    interval: 2m
    rules:
      - record: slimwire:link_saving:ratio_rate15m
        expr: >
          1 - sum without (direction, codec) (rate(slimwire_codec_compressed_bytes_total{codec="lowpan"}[15m]))
            / (sum without (event) (rate(slimwire_link_events_total{event=~"uncompressed_air_bytes_.*"}[15m])) > 0)
          or
          1 - sum without (direction) (rate(slimwire_link_wire_bytes_total[15m]))
            / (sum without (direction) (rate(slimwire_link_plain_bytes_total[15m])) > 0)

      - record: slimwire:link_saving:ratio_rate1d
        expr: >
          1 - sum without (direction, codec) (rate(slimwire_codec_compressed_bytes_total{codec="lowpan"}[1d]))
            / (sum without (event) (rate(slimwire_link_events_total{event=~"uncompressed_air_bytes_.*"}[1d])) > 0)
          or
          1 - sum without (direction) (rate(slimwire_link_wire_bytes_total[1d]))
            / (sum without (direction) (rate(slimwire_link_plain_bytes_total[1d])) > 0)
