# Each alert has an entry in deploy/runbook.md. The rules are tested at periods of 1, 60 and 1,800 s.
# They build on each other in this order, and need an evaluation_interval of a minute or less.
groups:
  - name: meshmpc
    rules:
      # The counters of steps under one name, so that one rule can choose the window for all.
      - record: meshmpc:events:total
        expr: >-
          label_replace(
            {__name__=~"meshmpc_(steps|late_steps|unconverged_steps|violations|fallbacks)_total",
             cause!~"safe_input|silent_agent"},
            "event", "$1", "__name__", "meshmpc_(.+)_total")
      # The long windows read this copy, so that they cost nothing where the period is short.
      - record: meshmpc:slow_events:total
        expr: >-
          meshmpc:events:total and on (job, instance) meshmpc_period_seconds > 10
      # Each window has at least 48 steps, at periods of up to 1,800 s.
      - record: meshmpc:events:recent
        expr: >-
          increase(meshmpc:slow_events:total[1d]) and on (job, instance) meshmpc_period_seconds > 120
          or increase(meshmpc:slow_events:total[2h])
          or increase(meshmpc:events:total[10m])
      # The share of those steps that had the event.
      - record: meshmpc:events:share
        expr: >-
          meshmpc:events:recent{event!="steps"}
          / on (job, instance) group_left () (meshmpc:events:recent{event="steps"} > 0)
      # When each wait began: a series keeps its own last value for as long as the wait lasts.
      - record: meshmpc:input_waiting:since
        expr: >-
          meshmpc:input_waiting:since and meshmpc_input_waiting == 1
          or timestamp(meshmpc_input_waiting == 1)
      - record: meshmpc:point_silent:since
        expr: >-
          meshmpc:point_silent:since and meshmpc_point_failure == 1
          or timestamp(meshmpc_point_failure{cause="no value has arrived"} == 1)
      - record: meshmpc:peer_out:since
        expr: >-
          meshmpc:peer_out:since and meshmpc_peer_in_step == 0
          or timestamp(meshmpc_peer_in_step == 0)

      - alert: MeshmpcDown
        expr: >-
          up{job="meshmpc"} == 0
        for: 1m
        labels: {severity: critical}
        annotations: {summary: "The service does not answer."}
      - alert: MeshmpcStalled
        expr: >-
          meshmpc_step_age_seconds > 2 * meshmpc_period_seconds + 60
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
          meshmpc_on_safe_input == 1
          or sum without (cause) (increase(meshmpc_fallbacks_total{cause="safe_input"}[1m])) > 0
        for: 2m
        labels: {severity: critical, cause: safe_input}
        annotations: {summary: "An agent has no plan, and its safe input is applied."}
      # An alert on a share needs three events, and ends at half its threshold so as not to flap.
      - alert: MeshmpcDeadlineMisses
        expr: >-
          sum without (event) (
            meshmpc:events:share{event="late_steps"} > 0.01 and meshmpc:events:recent > 2.5
            or meshmpc:events:share{event="late_steps"} > 0.005
            and on (job, instance, agent, cause) ALERTS{alertname="MeshmpcDeadlineMisses", alertstate="firing"})
        for: 5m
        labels: {severity: warning}
        annotations: {summary: "More than 1% of steps are late."}
      - alert: MeshmpcRestarting
        expr: >-
          increase(meshmpc_agent_restarts_total[15m]) > 3
          or increase(meshmpc_plant_restarts_total[15m]) > 3
          or (increase(meshmpc_agent_restarts_total[3h]) > 3 or increase(meshmpc_plant_restarts_total[3h]) > 3)
          and on (job, instance) meshmpc_period_seconds > 120
        labels: {severity: warning}
        annotations: {summary: "A process keeps being restarted."}
      - alert: MeshmpcFallingBack
        expr: >-
          sum without (event) (
            meshmpc:events:share{event="fallbacks"} > 0.05 and meshmpc:events:recent > 2.5
            or meshmpc:events:share{event="fallbacks"} > 0.025
            and on (job, instance, agent, cause) ALERTS{alertname="MeshmpcFallingBack", alertstate="firing"})
        for: 5m
        labels: {severity: warning}
        annotations: {summary: "An agent falls back at more than 5% of steps."}
      - alert: MeshmpcNotConverging
        expr: >-
          sum without (event) (
            meshmpc:events:share{event="unconverged_steps"} > 0.05 and meshmpc:events:recent > 2.5
            or meshmpc:events:share{event="unconverged_steps"} > 0.025
            and on (job, instance, agent, cause) ALERTS{alertname="MeshmpcNotConverging", alertstate="firing"})
        for: 5m
        labels: {severity: warning}
        annotations: {summary: "ADMM stops before it has converged at more than 5% of steps."}
      - alert: MeshmpcViolations
        expr: >-
          sum without (event) (
            meshmpc:events:share{event="violations"} > 0.05 and meshmpc:events:recent > 2.5
            or meshmpc:events:share{event="violations"} > 0.025
            and on (job, instance, agent, cause) ALERTS{alertname="MeshmpcViolations", alertstate="firing"})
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
          or increase(meshmpc_state_save_failures_total[70m]) > 0 and meshmpc_period_seconds > 120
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
          time() - meshmpc:input_waiting:since > on (job, instance) group_left 3 * meshmpc_period_seconds
        for: 2m
        labels: {severity: critical}
        annotations: {summary: "An input is in auto, but control of it has not begun."}
      - alert: MeshmpcActuatorStuck
        expr: >-
          meshmpc_input_following == 0
        for: 2s
        labels: {severity: warning}
        annotations: {summary: "An actuator does not follow its command."}
      # A lost link has its own alert, and a first value may take two periods to come.
      - alert: MeshmpcPointFailing
        expr: >-
          meshmpc_point_ok{role!~"input|forecast|price"} == 0
          unless ignoring (cause) meshmpc_point_failure{cause="no link"} == 1
          unless ignoring (cause)
          time() - meshmpc:point_silent:since < on (job, instance) group_left 2 * meshmpc_period_seconds
        for: 5m
        labels: {severity: warning}
        annotations: {summary: "A point cannot be read or written."}
      - alert: MeshmpcInputInManual
        expr: >-
          meshmpc_input_manual == 1 or meshmpc_input_fixed == 1
        for: 1h
        labels: {severity: warning}
        annotations: {summary: "An input has been left in manual, or at a fixed value."}
      - alert: MeshmpcForecastStale
        expr: >-
          meshmpc_forecast_stale == 1
        for: 5m
        labels: {severity: warning}
        annotations: {summary: "A forecast or a price has run out."}
      # A peer that restarts is back within three periods.
      - alert: MeshmpcPeerOutOfStep
        expr: >-
          meshmpc_peer_in_step == 0
          unless time() - meshmpc:peer_out:since < on (job, instance) group_left 3 * meshmpc_period_seconds
        for: 2m
        labels: {severity: warning}
        annotations: {summary: "Another owner takes no part in the plans."}
      - alert: MeshmpcLearningStopped
        expr: >-
          meshmpc_learning_stopped == 1
        labels: {severity: warning}
        annotations: {summary: "Learning has given up, and the last good policy is in force."}
