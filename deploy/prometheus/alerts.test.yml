# promtool test rules alerts.test.yml
# In each test the series named "bad" must raise the alert, and the others must not.
rule_files: [alerts.yml]
evaluation_interval: 1m

tests:
  - interval: 1m
    input_series:
      - { series: 'up{job="slimwire",instance="bad"}', values: 0x5 }
      - { series: 'up{job="slimwire",instance="good"}', values: 1x5 }
    alert_rule_test:
      - alertname: SlimwireDown
        eval_time: 2m
        exp_alerts:
          - exp_labels: { instance: bad, job: slimwire, severity: critical }
            exp_annotations:
              summary: "bad does not answer; its traffic may be on the plain routes"

  - interval: 1m
    input_series:
      - { series: 'slimwire_link_up{link="bad"}', values: 1 0x5 }
      - { series: 'slimwire_link_up{link="blip"}', values: 1 1 1 0 1 1 }
    alert_rule_test:
      - { alertname: SlimwireLinkDown, eval_time: 2m }
      - alertname: SlimwireLinkDown
        eval_time: 4m
        exp_alerts:
          - exp_labels: { link: bad, severity: critical }
            exp_annotations:
              summary: "Link bad is down; `slimwire links` says why"

  - interval: 1m
    input_series:
      - { series: 'slimwire_link_up{instance="active",link="good"}', values: 1x5 }
      - { series: 'slimwire_link_info{instance="active",link="good",far_end="a",state="up"}', values: 1x5 }
      - { series: 'slimwire_link_up{instance="standby",link="good"}', values: 0x5 }
      - { series: 'slimwire_link_info{instance="standby",link="good",far_end="a",state="no_local_address"}', values: 1x5 }
      - { series: 'slimwire_link_info{instance="active",link="off",far_end="b",state="disabled"}', values: 1x5 }
      - { series: 'slimwire_link_info{instance="active",link="bad",far_end="c",state="no_local_address"}', values: 1x5 }
      - { series: 'slimwire_link_info{instance="standby",link="bad",far_end="c",state="no_local_address"}', values: 1x5 }
    alert_rule_test:
      - { alertname: SlimwireLinkDown, eval_time: 4m }
      - alertname: SlimwireLinkHasNoActiveHub
        eval_time: 4m
        exp_alerts:
          - exp_labels: { link: bad, far_end: c, severity: critical }
            exp_annotations:
              summary: "No hub holds the `local` address of link bad; check keepalived, or add the address"

  - interval: 1m
    input_series:
      - { series: 'slimwire_log_lines_dropped_total{instance="bad"}', values: 0 0 7x5 }
      - { series: 'slimwire_log_lines_dropped_total{instance="good"}', values: 7x7 }
    alert_rule_test:
      - alertname: SlimwireLogLinesDropped
        eval_time: 5m
        exp_alerts:
          - exp_labels: { instance: bad, severity: warning }
            exp_annotations:
              summary: "The log is losing lines; check the journal, or whatever else reads slimwire's standard error"

  - interval: 1m
    input_series:
      - { series: 'slimwire_link_drops_total{link="bad"}', values: 0+600x15 }
      - { series: 'slimwire_link_packets_total{link="bad",direction="tx"}', values: 0+6000x15 }
      - { series: 'slimwire_link_drops_total{link="large"}', values: 0+600x15 }
      - { series: 'slimwire_link_packets_total{link="large",direction="tx"}', values: 0+600000x15 }
      - { series: 'slimwire_link_drops_total{link="idle"}', values: 0+1x15 }
      - { series: 'slimwire_link_packets_total{link="idle",direction="tx"}', values: 0+2x15 }
    alert_rule_test:
      - alertname: SlimwireDrops
        eval_time: 12m
        exp_alerts:
          - exp_labels: { link: bad, severity: warning }
            exp_annotations:
              summary: "Link bad drops over 1% of its packets; `slimwire links show` gives the reasons"

  - interval: 1m
    input_series:
      - { series: 'slimwire_port_kernel_drops_total{port="bad",reason="rx_ring_full"}', values: 0+600x15 }
      - { series: 'slimwire_port_kernel_drops_total{port="good",reason="rx_ring_full"}', values: 600x15 }
    alert_rule_test:
      - alertname: SlimwirePortDrops
        eval_time: 12m
        exp_alerts:
          - exp_labels: { port: bad, severity: warning }
            exp_annotations:
              summary: "The kernel drops frames of bad before a worker takes them; add cores"

  - interval: 1m
    input_series:
      - { series: 'slimwire_link_context_fill_ratio{link="bad"}', values: 0.95x15 }
      - { series: 'slimwire_link_context_fill_ratio{link="good"}', values: 0.8x15 }
    alert_rule_test:
      - alertname: SlimwireContextTableNearlyFull
        eval_time: 12m
        exp_alerts:
          - exp_labels: { link: bad, severity: warning }
            exp_annotations:
              summary: "Link bad has nearly no room for new flows; raise max_contexts or lanes"

  - interval: 1m
    input_series:
      - { series: 'slimwire_worker_busy_seconds_total{worker="bad"}', values: 0+58x20 }
      - { series: 'slimwire_worker_busy_seconds_total{worker="good"}', values: 0+30x20 }
    alert_rule_test:
      - alertname: SlimwireWorkerSaturated
        eval_time: 18m
        exp_alerts:
          - exp_labels: { worker: bad, severity: warning }
            exp_annotations:
              summary: "Worker bad is over 90% busy; add cores, or turn ipcomp off"

  - interval: 1m
    input_series:
      - { series: 'slimwire_link_plain_bytes_total{link="bad",direction="tx"}', values: 0+1000000x170 }
      - { series: 'slimwire_link_wire_bytes_total{link="bad",direction="tx"}', values: 0+400000x120 49000000+1000000x49 }
      - { series: 'slimwire_link_plain_bytes_total{link="good",direction="tx"}', values: 0+1000000x170 }
      - { series: 'slimwire_link_wire_bytes_total{link="good",direction="tx"}', values: 0+400000x170 }
      - { series: 'slimwire_link_plain_bytes_total{link="encrypted",direction="tx"}', values: 0+1000000x170 }
      - { series: 'slimwire_link_wire_bytes_total{link="encrypted",direction="tx"}', values: 0+990000x170 }
    alert_rule_test:
      - { alertname: SlimwireSavingsCollapsed, eval_time: 120m }
      - alertname: SlimwireSavingsCollapsed
        eval_time: 160m
        exp_alerts:
          - exp_labels: { link: bad, severity: warning }
            exp_annotations:
              summary: "Link bad saves under half of what it did; `slimwire contexts` shows its flows"

  - interval: 1m
    input_series:
      - { series: 'slimwire_config_reload_failed{instance="bad"}', values: 1x15 }
      - { series: 'slimwire_config_reload_failed{instance="good"}', values: 0x15 }
    alert_rule_test:
      - alertname: SlimwireReloadRefused
        eval_time: 12m
        exp_alerts:
          - exp_labels: { instance: bad, severity: warning }
            exp_annotations:
              summary: "The config file is not what runs, and may stop the next start; `slimwire reload` says why"

  - interval: 1m
    input_series:
      - { series: 'slimwire_etcd_up{instance="bad"}', values: 0x10 }
      - { series: 'slimwire_etcd_up{instance="good"}', values: 1x10 }
    alert_rule_test:
      - alertname: SlimwireEtcdAway
        eval_time: 6m
        exp_alerts:
          - exp_labels: { instance: bad, severity: warning }
            exp_annotations:
              summary: "The hub runs on its last good config, and refuses changes; `slimwire status` says why"

  - interval: 1m
    input_series:
      - { series: 'slimwire_usage_error{instance="bad"}', values: 1x10 }
      - { series: 'slimwire_usage_error{instance="good"}', values: 0x10 }
    alert_rule_test:
      - alertname: SlimwireUsageNotRecorded
        eval_time: 6m
        exp_alerts:
          - exp_labels: { instance: bad, severity: warning }
            exp_annotations:
              summary: "Usage cannot be saved, or some was lost; `slimwire status` says why"

  - interval: 1m
    input_series:
      - { series: 'slimwire_link_plain_bytes_total{link="bad",direction="tx"}', values: 0+180000x60 }
      - { series: 'slimwire_link_wire_bytes_total{link="bad",direction="tx"}', values: 0+220000x60 }
      - { series: 'slimwire_link_plain_bytes_total{link="good",direction="tx"}', values: 0+180000x60 }
      - { series: 'slimwire_link_wire_bytes_total{link="good",direction="tx"}', values: 0+170000x60 }
      - { series: 'slimwire_link_plain_bytes_total{link="idle",direction="tx"}', values: 0+100x60 }
      - { series: 'slimwire_link_wire_bytes_total{link="idle",direction="tx"}', values: 0+4000x60 }
      - { series: 'slimwire_link_plain_bytes_total{link="plant",direction="tx"}', values: 0+180000x60 }
      - { series: 'slimwire_link_wire_bytes_total{link="plant",direction="tx"}', values: 0+220000x60 }
      - { series: 'slimwire_link_info{link="plant",type="radio"}', values: 1x60 }
    alert_rule_test:
      - alertname: SlimwireLinkCostsMore
        eval_time: 55m
        exp_alerts:
          - exp_labels: { link: bad, severity: warning }
            exp_annotations:
              summary: "Link bad sends more bytes than plain routing would; `slimwire links show` has advice"

  - interval: 1m
    input_series:
      - { series: 'slimwire_firewall_bypassed{instance="bad"}', values: 1x20 }
      - { series: 'slimwire_firewall_bypassed{instance="good"}', values: 0x20 }
    alert_rule_test:
      - alertname: SlimwireFirewallBypassed
        eval_time: 17m
        exp_alerts:
          - exp_labels: { instance: bad, severity: warning }
            exp_annotations:
              summary: "Links' traffic bypasses the host's firewall or NAT rules; set `firewall` to auto in [dataplane]"

  - interval: 1m
    input_series:
      - { series: 'slimwire_port_info{port="bad",mode="absent"}', values: 1x20 }
      - { series: 'slimwire_port_info{port="good",mode="native XDP, copy mode"}', values: 1x20 }
    alert_rule_test:
      - alertname: SlimwirePortAbsent
        eval_time: 12m
        exp_alerts:
          - exp_labels: { port: bad, mode: absent, severity: warning }
            exp_annotations:
              summary: "The interface of port bad is gone; restore it, or remove it from `ports`"

  - interval: 1m
    input_series:
      - { series: 'slimwire_queue_drops_total{link="bad",class="priority"}', values: 0+60x20 }
      - { series: 'slimwire_queue_drops_total{link="good",class="default"}', values: 0+600x20 }
    alert_rule_test:
      - alertname: SlimwirePriorityDrops
        eval_time: 12m
        exp_alerts:
          - exp_labels: { link: bad, class: priority, severity: warning }
            exp_annotations:
              summary: "Link bad drops voice or routing packets; admit fewer calls, or raise its rate or priority_share"

  - interval: 1m
    input_series:
      - { series: 'slimwire_link_radios_down{link="bad"}', values: 1x20 }
      - { series: 'slimwire_link_radios_down{link="good"}', values: 0x20 }
    alert_rule_test:
      - alertname: SlimwireRadioDown
        eval_time: 12m
        exp_alerts:
          - exp_labels: { link: bad, severity: warning }
            exp_annotations:
              summary: "A radio of link bad is not ready; `slimwire links show` says why"
