# For `promtool test rules`: each alert fires on its trouble, and none on a healthy member.
rule_files: [../../../deploy/prometheus/alerts.yml]
tests:
  - interval: 1m
    input_series:
      - {series: 'up{job="tcmesh", instance="well"}', values: 1x20}
      - {series: 'tcmesh_in_sync{instance="well"}', values: 1x20}
      - {series: 'tcmesh_frontier_age_seconds{instance="well"}', values: 1x20}
      - {series: 'tcmesh_stale_limit_seconds{instance="well"}', values: 10x20}
      - {series: 'tcmesh_peer_connected{instance="well", peer="gone"}', values: 0x20}
      - {series: 'tcmesh_origin_retired{instance="well", origin="gone"}', values: 1x20}
      - {series: 'tcmesh_origin_holds_frontier{instance="well", origin="gone"}', values: 0x20}
      - {series: 'tcmesh_clears_total{instance="well", cause="lost"}', values: 3x20}
      - {series: 'tcmesh_certificate_expiry_timestamp_seconds{instance="well"}', values: 9000000x20}
    promql_expr_test:
      - {expr: ALERTS, eval_time: 20m, exp_samples: []}
  - interval: 1m
    input_series:
      - {series: 'up{job="tcmesh", instance="ill"}', values: 0x20}
      - {series: 'tcmesh_in_sync{instance="ill"}', values: 0x20}
      - {series: 'tcmesh_frontier_age_seconds{instance="ill"}', values: 11x20}
      - {series: 'tcmesh_stale_limit_seconds{instance="ill"}', values: 10x20}
      - {series: 'tcmesh_peer_connected{instance="ill", peer="silent"}', values: 0x20}
      - {series: 'tcmesh_origin_retired{instance="ill", origin="silent"}', values: 0x20}
      - {series: 'tcmesh_origin_holds_frontier{instance="ill", origin="silent"}', values: 1x20}
      - {series: 'tcmesh_confirmation_seconds_bucket{instance="ill", le="1"}', values: 0x20}
      - {series: 'tcmesh_confirmation_seconds_bucket{instance="ill", le="2.5"}', values: 0+9x20}
      - {series: 'tcmesh_confirmation_seconds_bucket{instance="ill", le="+Inf"}', values: 0+9x20}
      - {series: 'tcmesh_clears_total{instance="ill", cause="lost"}', values: 0+1x20}
      - {series: 'tcmesh_clears_total{instance="ill", cause="key_size"}', values: 0+1x20}
      - {series: 'tcmesh_certificate_expiry_timestamp_seconds{instance="ill"}', values: 90000x20}
      - {series: 'tcmesh_disagreeing_members{instance="ill"}', values: 1x20}
      - {series: 'tcmesh_reload_refused{instance="ill"}', values: 1x20}
      - {series: 'tcmesh_robot_failing{instance="ill", robot="rates"}', values: 1x20}
    promql_expr_test:
      - expr: count(count by (alertname) (ALERTS{alertstate="firing"}))
        eval_time: 20m
        exp_samples: [{labels: "{}", value: 13}]
