# Prometheus alert rules. They expect the gateways to be scraped by a job named xsgate, at least every 10 s.
groups:
  - name: xsgate
    rules:
      - alert: XsgateDown
        expr: up{job="xsgate"} == 0
        for: 20s
        labels: { severity: critical }
        annotations: { summary: "{{ $labels.instance }} does not answer" }
      - alert: XsgateWorkerStalled
        expr: xsgate_worker_stalled == 1
        labels: { severity: critical }
        annotations: { summary: "The worker on core {{ $labels.core }} has stalled" }
      - alert: XsgateStreamHarmed
        expr: xsgate_stream_alarm{alarm=~"no_signal|no_output|high_latency|bad_timestamps|loss|wrong_format|tdc_chain_broken|output_blocked|not_authentic"} == 1
        labels: { severity: critical }
        annotations: { summary: "{{ $labels.stream }}: {{ $labels.alarm }}" }
      - alert: XsgateLinkDown
        expr: xsgate_port_link_up == 0
        labels: { severity: critical }
        annotations: { summary: "The link of port {{ $labels.port }} is down" }
      - alert: XsgateStreamAtRisk
        expr: xsgate_stream_alarm{alarm=~"leg_down|leg_mismatch|leg_loss|unprotected|low_frame_rate|late_packets|short_window|on_backup|backup_down|not_clock_numbered"} == 1
        for: 30s
        labels: { severity: warning }
        annotations: { summary: "{{ $labels.stream }}: {{ $labels.alarm }}" }
      - alert: XsgateLegLosing
        expr: rate(xsgate_leg_packets_lost_total[5m]) > 0
        for: 10m
        labels: { severity: warning }
        annotations: { summary: "Leg {{ $labels.leg }} of {{ $labels.stream }} keeps losing packets" }
      - alert: XsgateClockLost
        expr: xsgate_clock_lost == 1
        for: 1m
        labels: { severity: warning }
        annotations: { summary: "The {{ $labels.source }} clock is lost" }
      - alert: XsgateCoreNearlyFull
        expr: rate(xsgate_worker_busy_seconds_total[1m]) > 0.8
        for: 5m
        labels: { severity: warning }
        annotations: { summary: "Core {{ $labels.core }} is over 80% busy; add a worker" }
      - alert: XsgateBuffersNearlyGone
        expr: xsgate_worker_buffers_in_use / xsgate_worker_buffers > 0.9
        for: 1m
        labels: { severity: warning }
        annotations: { summary: "Core {{ $labels.core }} is short of buffers; raise mbufs" }
