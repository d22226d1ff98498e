# Prometheus alert rules. They expect a job named mxfgw, scraped every 15 s or more often.
groups:
  - name: mxfgw
    rules:
      - alert: MxfgwDown
        expr: up{job="mxfgw"} == 0
        for: 30s
        labels: { severity: critical }
        annotations:
          summary: "The gateway at {{ $labels.instance }} does not answer."
      - alert: MxfgwInputStopped
        expr: rate(mxfgw_input_units_total[30s]) == 0 and increase(mxfgw_input_units_total[10m]) > 0
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.input }} has stopped sending. Check its power and its link."
      - alert: MxfgwInputLoss
        expr: increase(mxfgw_input_faults_total{kind="loss"}[1m]) > 0
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.input }} is losing data. Check its link, or add FEC or a second leg."
      - alert: MxfgwNotRecording
        expr: mxfgw_record_folder_ok == 0
        labels: { severity: critical }
        annotations:
          summary: "Folder {{ $labels.folder }} is full, stalled or missing, and {{ $labels.input }} is not being recorded in it."
      - alert: MxfgwDiskTooSlow
        expr: increase(mxfgw_queue_dropped_total{queue=~"record_.*"}[1m]) > 0
        labels: { severity: critical }
        annotations:
          summary: "Frames of {{ $labels.input }} were dropped, since the disk is too slow."
      - alert: MxfgwDiskFilling
        expr: predict_linear(mxfgw_record_free_bytes[10m], 1800) < 0
        for: 2m
        labels: { severity: warning }
        annotations:
          summary: "At this rate, folder {{ $labels.folder }} is full within half an hour."
      - alert: MxfgwEncoderFailing
        expr: increase(mxfgw_live_encoder_failures_total[5m]) > 2
        labels: { severity: warning }
        annotations:
          summary: "The encoder for {{ $labels.input }} keeps failing. Recording is not affected."
      - alert: MxfgwDestinationDown
        expr: mxfgw_push_ok == 0
        for: 1m
        labels: { severity: warning }
        annotations:
          summary: "Destination {{ $labels.destination }} is not taking {{ $labels.input }}."
      - alert: MxfgwBacklogOld
        expr: mxfgw_push_backlog_age_seconds > 900
        labels: { severity: warning }
        annotations:
          summary: "Destination {{ $labels.destination }} is over 15 minutes behind."
      - alert: MxfgwSegmentsDropped
        expr: increase(mxfgw_push_dropped_segments_total[5m]) > 0
        labels: { severity: warning }
        annotations:
          summary: "Destination {{ $labels.destination }} will never get some segments of {{ $labels.input }}."
      - alert: MxfgwConfigBad
        expr: mxfgw_config_ok == 0
        labels: { severity: warning }
        annotations:
          summary: "The last reload failed, and so would a restart. Run mxfgw check-config."
