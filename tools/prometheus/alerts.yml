# Example alerts for a job named tierblk. The limits suit the default settings.
groups:
  - name: tierblk
    rules:
      - alert: TierblkDaemonDown
        expr: up{job="tierblk"} == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: The daemon does not answer, so I/O to its volumes waits.

      # An idle volume's checkpoint is old but whole, so this watches the age of unsent changes.
      - alert: TierblkCheckpointOld
        expr: tierblk_volume_exposed_seconds > 600
        labels: {severity: warning}
        annotations:
          summary: Losing this host would lose over 10 minutes of writes to {{ $labels.volume }}.

      - alert: TierblkStoreDown
        expr: tierblk_problem{part="store"} == 1
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: The store fails, and so do reads of cold data.

      # Clean data leaves at no cost, so a tier is full only of what cannot leave yet.
      - alert: TierblkHotTierFull
        expr: tierblk_dirty_bytes / tierblk_capacity_bytes > 0.7
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: The hot tier is mostly dirty, so writes are slowed to the store's pace.

      - alert: TierblkChurn
        expr: increase(tierblk_promoted_bytes_total[1h]) > 2 * tierblk_capacity_bytes
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: The hot tier turns over twice an hour, so the working set does not fit.

      - alert: TierblkDeviceDegraded
        expr: tierblk_device_failed == 1
        labels: {severity: critical}
        annotations:
          summary: Device {{ $labels.path }} has failed; remove it, and add another.

      - alert: TierblkRedundancyLow
        expr: tierblk_problem{part="device"} == 1 or tierblk_unmirrored_bytes > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: The devices are degraded, so one more failure may lose data.

      - alert: TierblkDataLost
        expr: tierblk_volume_lost_bytes > 0
        labels: {severity: critical}
        annotations:
          summary: Volume {{ $labels.volume }} has lost data with a device, and takes no checkpoint.

      - alert: TierblkVolumeProblem
        expr: tierblk_volume_problem{part="volume"} == 1
        labels: {severity: critical}
        annotations:
          summary: Volume {{ $labels.volume }} is fenced out or damaged.

      - alert: TierblkDeletesFail
        expr: tierblk_problem{part="delete"} == 1
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: The store refuses deletes, so garbage stays on the bill.
