# Moving QoE of a whole fleet, by group and source: exactly what one agent would compute from
# everyone's clients. All agents need the same [mqoe] window and weights, and must be scraped at
# least twice a window.
groups:
  - name: qoe-mqoe
    rules:
      # Scrapes see a new window at different moments. Sums are taken only while all agents show
      # the same one, and stand until they agree again.
      - record: agreed:qoe_mqoe_terms
        expr: |
          sum by (group, source, term) (qoe_mqoe_terms)
            and on () (min(qoe_mqoe_window_start_seconds) == max(qoe_mqoe_window_start_seconds))
      - record: agreed:qoe_mqoe_clients
        expr: |
          sum by (group, source) (qoe_mqoe_clients)
            and on () (min(qoe_mqoe_window_start_seconds) == max(qoe_mqoe_window_start_seconds))
      - record: fleet:qoe_mqoe_clients
        expr: last_over_time(agreed:qoe_mqoe_clients[2m])
      # A window without clients has sums of 0, and so scores 0.
      - record: fleet:qoe_mqoe_means
        expr: |
          last_over_time(agreed:qoe_mqoe_terms[2m])
            / ignoring (term) group_left clamp_min(fleet:qoe_mqoe_clients, 1)

      - record: fleet:qoe_mqoe_bitrate_kbps
        expr: sum without (term) (fleet:qoe_mqoe_means{term="bitrate"}) > 0
      - record: fleet:qoe_mqoe_rf_kbps
        expr: |
          fleet:qoe_mqoe_means{term="bitrate"}
            / ignoring (term) (1 + fleet:qoe_mqoe_means{term="switch_penalty"})
      - record: fleet:qoe_mqoe_sd_kbps
        expr: sum without (term) (fleet:qoe_mqoe_means{term="sd"})
      - record: fleet:qoe_mqoe_mo_kbps
        expr: sum without (term) (fleet:qoe_mqoe_means{term="mo"})
      - record: fleet:qoe_mqoe_fairness_ratio
        expr: |
          sqrt(clamp_min(
            fleet:qoe_mqoe_means{term="rf_squared"}
              / ignoring (term) (fleet:qoe_mqoe_means{term="rf"} > 0) ^ 2 - 1,
            0))
