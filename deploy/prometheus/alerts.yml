# Each alert has an entry in deploy/runbook.md.
groups:
  - name: meshmpc
    rules:
      - alert: MeshmpcDown
        expr: >-
          up{job="meshmpc"} == 0
        for: 1m
        labels: {severity: critical}
        annotations: {summary: "The service does not answer."}
      - alert: MeshmpcStalled
        expr: >-
          rate(meshmpc_steps_total[2m]) == 0 and meshmpc_period_seconds > 0 < 60
          or rate(meshmpc_steps_total[2h]) == 0 and meshmpc_period_seconds >= 60 <= 3600
        for: 1m
        labels: {severity: critical}
        annotations: {summary: "No control step is being taken."}
      - alert: MeshmpcAgentDown
        expr: >-
          meshmpc_agent_up == 0
        for: 1m
        labels: {severity: critical}
        annotations: {summary: "An agent has not come back."}
      - alert: MeshmpcOnSafeInput
        expr: >-
          rate(meshmpc_fallbacks_total{cause="safe_input"}[1m]) > 0
        for: 2m
        labels: {severity: critical}
        annotations: {summary: "An agent has no plan, and its safe input is applied."}
      - alert: MeshmpcDeadlineMisses
        expr: >-
          rate(meshmpc_late_steps_total[10m]) / rate(meshmpc_steps_total[10m]) > 0.01
        for: 5m
        labels: {severity: warning}
        annotations: {summary: "More than 1% of steps are late."}
      - alert: MeshmpcRestarting
        expr: >-
          increase(meshmpc_agent_restarts_total[15m]) > 3
          or increase(meshmpc_plant_restarts_total[15m]) > 3
        labels: {severity: warning}
        annotations: {summary: "A process keeps being restarted."}
      - alert: MeshmpcFallingBack
        expr: >-
          rate(meshmpc_fallbacks_total{cause=~"measurement|neighbour|solver|shared_limit|rate_limit"}[10m])
          / ignoring (agent, cause) group_left rate(meshmpc_steps_total[10m]) > 0.05
        for: 5m
        labels: {severity: warning}
        annotations: {summary: "An agent falls back at more than 5% of steps."}
      - alert: MeshmpcNotConverging
        expr: >-
          rate(meshmpc_unconverged_steps_total[10m])
          / ignoring (agent) group_left rate(meshmpc_steps_total[10m]) > 0.05
        for: 5m
        labels: {severity: warning}
        annotations: {summary: "ADMM stops before it has converged at more than 5% of steps."}
      - alert: MeshmpcViolations
        expr: >-
          rate(meshmpc_violations_total[10m])
          / ignoring (agent) group_left rate(meshmpc_steps_total[10m]) > 0.05
        for: 5m
        labels: {severity: warning}
        annotations: {summary: "An agent is outside a limit at more than 5% of steps."}
      - alert: MeshmpcHardLimitOutOfReach
        expr: >-
          increase(meshmpc_breach_steps_total[1h]) > 0
        labels: {severity: warning}
        annotations: {summary: "No plan could keep a hard limit, or a meter's limit."}
      - alert: MeshmpcStateNotSaved
        expr: >-
          increase(meshmpc_state_save_failures_total[5m]) > 0
        labels: {severity: warning}
        annotations: {summary: "The state folder or the record cannot be written."}
      - alert: MeshmpcLinkLost
        expr: >-
          meshmpc_link_up == 0
        for: 30s
        labels: {severity: critical}
        annotations: {summary: "The link to a site's equipment is down."}
      - alert: MeshmpcInputNotDelivered
        expr: >-
          meshmpc_input_delivered == 0
        for: 30s
        labels: {severity: critical}
        annotations: {summary: "An input's writes do not arrive."}
      - alert: MeshmpcInputWaiting
        expr: >-
          meshmpc_input_waiting == 1
        for: 2m
        labels: {severity: critical}
        annotations: {summary: "An input is in auto, but control of it has not begun."}
      - alert: MeshmpcActuatorStuck
        expr: >-
          meshmpc_input_following == 0
        for: 2s
        labels: {severity: warning}
        annotations: {summary: "An actuator does not follow its command."}
      - alert: MeshmpcPointFailing
        expr: >-
          meshmpc_point_ok{role!~"input|forecast|price"} == 0 and on (instance) min by (instance) (meshmpc_link_up) == 1
        for: 5m
        labels: {severity: warning}
        annotations: {summary: "A point cannot be read or written."}
      - alert: MeshmpcInputInManual
        expr: >-
          meshmpc_input_manual == 1
        for: 1h
        labels: {severity: warning}
        annotations: {summary: "An input has been left in manual."}
      - alert: MeshmpcForecastStale
        expr: >-
          meshmpc_forecast_stale == 1
        for: 5m
        labels: {severity: warning}
        annotations: {summary: "A forecast or a price has run out."}
      - alert: MeshmpcLearningStopped
        expr: >-
          meshmpc_learning_stopped == 1
        labels: {severity: warning}
        annotations: {summary: "Learning has given up, and the last good policy is in force."}
