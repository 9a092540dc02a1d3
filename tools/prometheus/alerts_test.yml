# For `promtool test rules`. Everything is well for an hour, and then everything goes wrong.
rule_files: [alerts.yml]
tests:
  - interval: 1m
    input_series:
      - {series: 'up{job="tierblk"}', values: 1x60 0x140}
      - {series: 'tierblk_volume_exposed_seconds{volume="db"}', values: 60x60 60+60x140}
      - {series: 'tierblk_problem{part="store"}', values: 0x57 1 1 0 1x140}
      - {series: 'tierblk_problem{part="device"}', values: 0x60 1x140}
      - {series: 'tierblk_problem{part="delete"}', values: 0x60 1x140}
      - {series: 'tierblk_volume_problem{volume="db",part="volume"}', values: 0x60 1x140}
      - {series: 'tierblk_device_failed{path="/dev/sdb"}', values: 0x60 1x140}
      - {series: 'tierblk_volume_lost_bytes{volume="db"}', values: 0x60 65536x140}
      - {series: tierblk_unmirrored_bytes, values: 0x50 65536x5 0x145}
      - {series: tierblk_capacity_bytes, values: 1000x201}
      - {series: tierblk_dirty_bytes, values: 300x60 750x140}
      - {series: tierblk_promoted_bytes_total, values: 0+10x60 700+100x140}
    promql_expr_test:
      - expr: ALERTS{alertstate="firing"}
        eval_time: 59m
        exp_samples: []
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 3h
        exp_samples:
          - {labels: '{alertname="TierblkDaemonDown"}', value: 1}
          - {labels: '{alertname="TierblkCheckpointOld"}', value: 1}
          - {labels: '{alertname="TierblkStoreDown"}', value: 1}
          - {labels: '{alertname="TierblkHotTierFull"}', value: 1}
          - {labels: '{alertname="TierblkChurn"}', value: 1}
          - {labels: '{alertname="TierblkDeviceDegraded"}', value: 1}
          - {labels: '{alertname="TierblkRedundancyLow"}', value: 1}
          - {labels: '{alertname="TierblkDataLost"}', value: 1}
          - {labels: '{alertname="TierblkVolumeProblem"}', value: 1}
          - {labels: '{alertname="TierblkDeletesFail"}', value: 1}
