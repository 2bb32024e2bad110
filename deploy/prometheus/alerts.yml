# Alert rules for tcmesh. TcmeshDown expects the scrape job to be called "tcmesh".
groups:
  - name: tcmesh
    rules:
      - alert: TcmeshDown
        expr: up{job="tcmesh"} == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "The monitor of {{ $labels.instance }} does not answer."

      - alert: TcmeshNotInSync
        expr: tcmesh_in_sync == 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} is not in sync, so its invalidations may go unconfirmed."

      - alert: TcmeshRecordsHidden
        expr: tcmesh_frontier_age_seconds > tcmesh_stale_limit_seconds
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "On {{ $labels.instance }} records last only STALE_LIMIT, so the database gets more reads."

      - alert: TcmeshFrontierHeld
        expr: count by (origin) (tcmesh_origin_holds_frontier == 1)
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.origin }} holds back the frontier of {{ $value }} members. Start it, or retire it."

      - alert: TcmeshLinkDown
        expr: tcmesh_peer_connected == 0 unless on (instance, peer) label_replace(tcmesh_origin_retired == 1, "peer", "$1", "origin", "(.*)")
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has no link to {{ $labels.peer }}."

      - alert: TcmeshSlowConfirmation
        expr: histogram_quantile(0.99, rate(tcmesh_confirmation_seconds_bucket[5m])) > 1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Invalidations on {{ $labels.instance }} take over a second to be confirmed."

      - alert: TcmeshLogEntriesLost
        expr: increase(tcmesh_clears_total{cause="lost"}[15m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} cleared a cache because another node's log had a gap. Raise SIZE_LOG there."

      - alert: TcmeshKeySizesDiffer
        expr: increase(tcmesh_clears_total{cause="key_size"}[15m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "A cache on {{ $labels.instance }} has another SIZE_KEY elsewhere, so each invalidation clears it."

      - alert: TcmeshCertificateExpiresSoon
        expr: tcmesh_certificate_expiry_timestamp_seconds - time() < 30 * 86400
        labels: {severity: warning}
        annotations:
          summary: "On {{ $labels.instance }}, {{ $labels.subject }} has less than 30 days left."

      - alert: TcmeshCertificateExpiresNow
        expr: tcmesh_certificate_expiry_timestamp_seconds - time() < 3 * 86400
        labels: {severity: critical}
        annotations:
          summary: "On {{ $labels.instance }}, {{ $labels.subject }} has less than 3 days left."

      - alert: TcmeshDomainFilesDiffer
        expr: tcmesh_disagreeing_members > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "The domain file of {{ $labels.instance }} differs from that of other members."

      - alert: TcmeshReloadRefused
        expr: tcmesh_reload_refused == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} refused its files. It runs on the old ones, and may not start again."

      - alert: TcmeshRobotFailing
        expr: tcmesh_robot_failing == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "Robot {{ $labels.robot }} on {{ $labels.instance }} keeps failing."
