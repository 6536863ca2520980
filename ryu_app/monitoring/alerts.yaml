# Prometheus alert rules for Pathfold. Check a change with: promtool check rules alerts.yaml
groups:
  - name: pathfold-controllers
    rules:
      - alert: PathfoldNoLeader
        expr: max by (job) (pathfold_leader or up{job=~"pathfold.*"} * 0) == 0
        for: 30s
        labels: {severity: critical}
        annotations:
          summary: "No controller of {{ $labels.job }} leads"
          description: "The switches keep their rules, but nothing is decided and no failure is repaired."

      - alert: PathfoldControllerDown
        expr: up{job=~"pathfold.*"} == 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} cannot be scraped"
          description: "The controller has stopped, or it refuses the token of Prometheus."

      - alert: PathfoldThreadDied
        expr: pathfold_dead_threads > 0
        labels: {severity: critical}
        annotations:
          summary: "A thread of {{ $labels.instance }} has died"
          description: "Read the log, and restart the controller."

      - alert: PathfoldCommitFailed
        expr: pathfold_commit_failed == 1
        for: 30s
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} cannot record changes"
          description: "The disk may be full. `pathfold status` has the error."

      - alert: PathfoldDatabaseFailed
        expr: pathfold_database_failed == 1
        for: 30s
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} cannot use its database"
          description: "`pathfold status` has the error."

      - alert: PathfoldReloadFailed
        expr: pathfold_reload_failed == 1
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has failed to reload its files"
          description: "The older files stay in force. `pathfold status` has the error."

      - alert: PathfoldTopologyDiffers
        expr: pathfold_topology_differs == 1
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "The topology file of {{ $labels.instance }} is not the one in force"
          description: "Give every controller the same file, and run `pathfold reload`."

  # Followers export the same figures, so only the leader's count.
  - name: pathfold-requests
    rules:
      - alert: PathfoldRequestsDisplaced
        expr: pathfold_displaced_requests > 0 and on (job, instance) pathfold_leader == 1
        for: 15s
        labels: {severity: critical}
        annotations:
          summary: "Requests have lost their service: {{ $value }}"
          description: "They wait, and their packets are dropped. `pathfold status` names them, with the cause."

      - alert: PathfoldFunctionSkipped
        expr: pathfold_skipping_requests > 0 and on (job, instance) pathfold_leader == 1
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "Requests skip a function: {{ $value }}"
          description: "Their `fail_open` allows it. `pathfold status` names them."

      - alert: PathfoldTapMissing
        expr: pathfold_missing_tap_requests > 0 and on (job, instance) pathfold_leader == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "Requests have a tap that gets no copy: {{ $value }}"
          description: "`pathfold status` names them."

      - alert: PathfoldShareMissing
        expr: pathfold_missing_share_requests > 0 and on (job, instance) pathfold_leader == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "Split requests have lost a share: {{ $value }}"
          description: "They have less bandwidth than they asked for. `pathfold status` names them."

      - alert: PathfoldRequestsUnprotected
        expr: pathfold_unprotected_requests > 0 and on (job, instance) pathfold_leader == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "Requests lack the backup that they asked for: {{ $value }}"
          description: "`pathfold status` names them, with the reason."

      - alert: PathfoldRequestOverDemand
        expr: |
          rate(pathfold_request_dropped_bytes_total[5m])
            / sum without (direction) (rate(pathfold_request_bytes_total[5m])) > 0.1
          and pathfold_request_reserved_mbps > 0
        for: 10m
        labels: {severity: info}
        annotations:
          summary: "{{ $labels.request }} loses {{ $value | humanizePercentage }} of its traffic"
          description: "It is sent more than it has reserved. Raise its `bandwidth` or its `reply_bandwidth`."

  # A part that is drained may be down without an alert.
  - name: pathfold-network
    rules:
      - alert: PathfoldLinkDown
        expr: |
          pathfold_link_up == 0 and pathfold_link_drained == 0 and pathfold_link_end_drained == 0
          and on (job, instance) pathfold_leader == 1
        for: 15s
        labels: {severity: warning}
        annotations:
          summary: "Link {{ $labels.link }} is down"
          description: "It has no carrier, it passes no probes, or a node at its end is down."

      - alert: PathfoldFunctionDown
        expr: pathfold_function_up == 0 and pathfold_function_drained == 0 and on (job, instance) pathfold_leader == 1
        for: 15s
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.function }}@{{ $labels.server }} is down"
          description: "Its ports are down, it passes no probes, or its server is down."

      - alert: PathfoldSwitchDisconnected
        expr: pathfold_switch_connected == 0 and pathfold_switch_drained == 0 and on (job, instance) pathfold_leader == 1
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "Switch {{ $labels.switch }} has no control connection"
          description: "It may still forward, but its rules cannot be changed."

      - alert: PathfoldSwitchNotInStep
        expr: |
          pathfold_switch_in_step == 0 and pathfold_switch_connected == 1
          and on (job, instance) pathfold_leader == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "Switch {{ $labels.switch }} lacks rules that it should have"
          description: "It refuses a rule, or does not answer. `pathfold status` says which."

      - alert: PathfoldSwitchWarning
        expr: pathfold_switch_warnings > 0 and on (job, instance) pathfold_leader == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "Switches may not do to packets what was promised"
          description: "Someone else's rule comes first, or a switch has no meters. `pathfold status` says where."

      - alert: PathfoldCablingMismatch
        expr: pathfold_cabling_mismatches > 0 and on (job, instance) pathfold_leader == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "The network contradicts the topology file"
          description: "`pathfold status` says where."

      - alert: PathfoldLinkNearlyFull
        expr: |
          (pathfold_link_used_mbps - pathfold_link_between_functions_mbps or pathfold_link_used_mbps)
            / pathfold_link_capacity_mbps > 0.9
        for: 10m
        labels: {severity: info}
        annotations:
          summary: "Link {{ $labels.link }} carries {{ $value | humanizePercentage }} of its capacity"
          description: "`pathfold top` shows who sends the most."

      - alert: PathfoldUsageNotMeasured
        expr: |
          pathfold_usage_measured == 0 and pathfold_ready == 1
          and on (job, instance) pathfold_switch_connected and on (job, instance) pathfold_leader == 1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "A switch does not report its counters"
          description: "The alerts about traffic cannot fire for it. `pathfold top` names the switch."
