groups:
  - name: leaseguard-clusters
    rules:
      - alert: LeaseGuardUnavailable
        expr: >-
          max by (namespace, leaseguard_cluster) (leaseguard_cluster_condition{condition="Available"}) == 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.namespace }}/{{ $labels.leaseguard_cluster }} serves no requests."
          description: "Run kubectl leaseguard status -n {{ $labels.namespace }} {{ $labels.leaseguard_cluster }}."
      - alert: LeaseGuardNoLeader
        expr: >-
          max by (namespace, leaseguard_cluster) (leaseguard_has_leader) == 0
          and max by (namespace, leaseguard_cluster) (leaseguard_term) > 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "No member of {{ $labels.namespace }}/{{ $labels.leaseguard_cluster }} knows a leader."
          description: "Run kubectl leaseguard status -n {{ $labels.namespace }} {{ $labels.leaseguard_cluster }}."
      - alert: LeaseGuardDegraded
        expr: >-
          max by (namespace, leaseguard_cluster) (leaseguard_cluster_condition{condition="Degraded"}) == 1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.namespace }}/{{ $labels.leaseguard_cluster }} is degraded."
          description: "Run kubectl leaseguard status -n {{ $labels.namespace }} {{ $labels.leaseguard_cluster }}."
      - alert: LeaseGuardMembersMissing
        expr: >-
          max by (namespace, leaseguard_cluster) (leaseguard_cluster_members{state="ready"})
          < max by (namespace, leaseguard_cluster) (leaseguard_cluster_members{state="wanted"})
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.namespace }}/{{ $labels.leaseguard_cluster }} has only {{ $value }} ready members."
          description: "Run kubectl leaseguard status -n {{ $labels.namespace }} {{ $labels.leaseguard_cluster }}."
      - alert: LeaseGuardFrequentElections
        expr: >-
          max by (namespace, leaseguard_cluster) (changes(leaseguard_term[15m])) > 5
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.namespace }}/{{ $labels.leaseguard_cluster }} keeps changing its leader."
          description: "Look for a slow disk, a throttled CPU or a lossy network, or raise spec.electionTimeout."
      - alert: LeaseGuardHandoffsFailing
        expr: >-
          sum by (namespace, leaseguard_cluster) (increase(leaseguard_handoffs_total{result="failed"}[15m])) > 2
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.namespace }}/{{ $labels.leaseguard_cluster }} fails to move its leadership."
          description: "The leader's log gives the cause. Upgrades and drains wait for a handoff."
  - name: leaseguard-members
    rules:
      - alert: LeaseGuardMemberNotScraped
        expr: >-
          up{job="leaseguard-member"} == 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Prometheus cannot reach {{ $labels.namespace }}/{{ $labels.pod }}."
          description: "The member's own alerts cannot fire meanwhile."
      - alert: LeaseGuardAlarm
        expr: >-
          leaseguard_alarm > 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.namespace }}/{{ $labels.pod }} has raised the alarm {{ $labels.type }}."
          description: "Writes are refused. For NOSPACE, delete and compact or raise spec.quota, then run etcdctl alarm disarm."
      - alert: LeaseGuardQuotaNearlyFull
        expr: >-
          leaseguard_store_bytes / (leaseguard_quota_bytes > 0) > 0.8
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.namespace }}/{{ $labels.pod }} uses {{ $value | humanizePercentage }} of its quota."
          description: "Compact the history, or raise the memory limit or spec.quota."
      - alert: LeaseGuardSlowDisk
        expr: >-
          histogram_quantile(0.99, sum by (namespace, leaseguard_cluster, pod, le) (rate(leaseguard_log_sync_seconds_bucket[5m]))) > 0.25
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.namespace }}/{{ $labels.pod }} takes {{ $value | humanizeDuration }} to sync its log."
          description: "Every write waits for a majority of the disks."
      - alert: LeaseGuardCertificateExpiring
        expr: >-
          (leaseguard_certificate_expiry_timestamp_seconds > 0) - time() < 7 * 24 * 3600
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: "The certificate of {{ $labels.namespace }}/{{ $labels.pod }} expires in {{ $value | humanizeDuration }}."
          description: "Check that the cluster is not paused, and that whatever issues its certificates runs."
  - name: leaseguard-clocks
    rules:
      - alert: LeaseGuardClockBoundLost
        expr: >-
          leaseguard_clock_bounded == 0 and max_over_time(leaseguard_clock_bounded[1d]) == 1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.namespace }}/{{ $labels.pod }} has lost the bound on its clock."
          description: "Check the time daemon on {{ $labels.node }}. In the clock mode Auto, leases rest on timers meanwhile."
      - alert: LeaseGuardClockStepped
        expr: >-
          increase(leaseguard_clock_agent_steps_total[15m]) > 0
        labels: {severity: info}
        annotations:
          summary: "The clock of {{ $labels.node }} has jumped."
          description: "Check its time daemon, and whether the host was suspended or migrated."
  - name: leaseguard-operator
    rules:
      - alert: LeaseGuardOperatorDown
        expr: >-
          absent(up{job="leaseguard-operator"} == 1)
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "No LeaseGuard operator is running."
          description: "Clusters serve requests, but get no repairs, certificates or backups, and alerts on their status cannot fire."
      - alert: LeaseGuardBackupFailed
        expr: >-
          max by (namespace, leaseguard_cluster) (leaseguard_backup_last_failed) == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "The latest backup of {{ $labels.namespace }}/{{ $labels.leaseguard_cluster }} failed."
          description: "Run kubectl get lgb -n {{ $labels.namespace }} -o wide."
      - alert: LeaseGuardBackupOverdue
        expr: >-
          time() - max by (namespace, leaseguard_cluster) (leaseguard_backup_due_timestamp_seconds) > 3600
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "A backup of {{ $labels.namespace }}/{{ $labels.leaseguard_cluster }} was due {{ $value | humanizeDuration }} ago."
          description: "Run kubectl get lgb -n {{ $labels.namespace }} -o wide."
