# promtool test rules alerts_test.yml: each alert fires on a fault, and not on a healthy service.
rule_files: [alerts.yml]
tests:
  - interval: 30s
    input_series:
      - {series: 'up{job="meshmpc"}', values: 1 0x20}
    alert_rule_test:
      - alertname: MeshmpcDown
        eval_time: 9m
        exp_alerts:
          - exp_labels: {severity: critical, job: meshmpc}
            exp_annotations: {summary: "The service does not answer."}
  - interval: 30s
    input_series:
      - {series: 'up{job="meshmpc"}', values: 1x20}
    alert_rule_test:
      - {alertname: MeshmpcDown, eval_time: 9m, exp_alerts: []}
  - interval: 30s
    input_series:
      - {series: 'meshmpc_steps_total', values: 5x20}
      - {series: 'meshmpc_period_seconds', values: 0.1x20}
    alert_rule_test:
      - alertname: MeshmpcStalled
        eval_time: 9m
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations: {summary: "No control step is being taken."}
  - interval: 30s
    input_series:
      - {series: 'meshmpc_steps_total', values: 0+600x20}
      - {series: 'meshmpc_period_seconds', values: 0.1x20}
    alert_rule_test:
      - {alertname: MeshmpcStalled, eval_time: 9m, exp_alerts: []}
  - interval: 30s
    input_series:
      - {series: 'meshmpc_agent_up{agent="a"}', values: 1 0x20}
    alert_rule_test:
      - alertname: MeshmpcAgentDown
        eval_time: 9m
        exp_alerts:
          - exp_labels: {severity: critical, agent: a}
            exp_annotations: {summary: "An agent has not come back."}
  - interval: 30s
    input_series:
      - {series: 'meshmpc_agent_up{agent="a"}', values: 1 0 1x20}
    alert_rule_test:
      - {alertname: MeshmpcAgentDown, eval_time: 9m, exp_alerts: []}
  - interval: 30s
    input_series:
      - {series: 'meshmpc_fallbacks_total{agent="a",cause="safe_input"}', values: 0+60x20}
    alert_rule_test:
      - alertname: MeshmpcOnSafeInput
        eval_time: 9m
        exp_alerts:
          - exp_labels: {severity: critical, agent: a, cause: safe_input}
            exp_annotations: {summary: "An agent has no plan, and its safe input is applied."}
  - interval: 30s
    input_series:
      - {series: 'meshmpc_fallbacks_total{agent="a",cause="safe_input"}', values: 3x20}
    alert_rule_test:
      - {alertname: MeshmpcOnSafeInput, eval_time: 9m, exp_alerts: []}
  - interval: 30s
    input_series:
      - {series: 'meshmpc_late_steps_total', values: 0+30x20}
      - {series: 'meshmpc_steps_total', values: 0+600x20}
    alert_rule_test:
      - alertname: MeshmpcDeadlineMisses
        eval_time: 9m
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations: {summary: "More than 1% of steps are late."}
  - interval: 30s
    input_series:
      - {series: 'meshmpc_late_steps_total', values: 0+1x20}
      - {series: 'meshmpc_steps_total', values: 0+600x20}
    alert_rule_test:
      - {alertname: MeshmpcDeadlineMisses, eval_time: 9m, exp_alerts: []}
  - interval: 30s
    input_series:
      - {series: 'meshmpc_agent_restarts_total{agent="a"}', values: 0+1x20}
    alert_rule_test:
      - alertname: MeshmpcRestarting
        eval_time: 9m
        exp_alerts:
          - exp_labels: {severity: warning, agent: a}
            exp_annotations: {summary: "A process keeps being restarted."}
  - interval: 30s
    input_series:
      - {series: 'meshmpc_agent_restarts_total{agent="a"}', values: 0 1x20}
    alert_rule_test:
      - {alertname: MeshmpcRestarting, eval_time: 9m, exp_alerts: []}
  - interval: 30s
    input_series:
      - {series: 'meshmpc_fallbacks_total{agent="a",cause="measurement"}', values: 0+60x20}
      - {series: 'meshmpc_steps_total', values: 0+600x20}
    alert_rule_test:
      - alertname: MeshmpcFallingBack
        eval_time: 9m
        exp_alerts:
          - exp_labels: {severity: warning, agent: a, cause: measurement}
            exp_annotations: {summary: "An agent falls back at more than 5% of steps."}
  - interval: 30s
    input_series:
      - {series: 'meshmpc_fallbacks_total{agent="a",cause="measurement"}', values: 0+6x20}
      - {series: 'meshmpc_steps_total', values: 0+600x20}
    alert_rule_test:
      - {alertname: MeshmpcFallingBack, eval_time: 9m, exp_alerts: []}
  - interval: 30s
    input_series:
      - {series: 'meshmpc_unconverged_steps_total{agent="a"}', values: 0+60x20}
      - {series: 'meshmpc_steps_total', values: 0+600x20}
    alert_rule_test:
      - alertname: MeshmpcNotConverging
        eval_time: 9m
        exp_alerts:
          - exp_labels: {severity: warning, agent: a}
            exp_annotations: {summary: "ADMM stops before it has converged at more than 5% of steps."}
  - interval: 30s
    input_series:
      - {series: 'meshmpc_unconverged_steps_total{agent="a"}', values: 0+6x20}
      - {series: 'meshmpc_steps_total', values: 0+600x20}
    alert_rule_test:
      - {alertname: MeshmpcNotConverging, eval_time: 9m, exp_alerts: []}
  - interval: 30s
    input_series:
      - {series: 'meshmpc_violations_total{agent="a"}', values: 0+60x20}
      - {series: 'meshmpc_steps_total', values: 0+600x20}
    alert_rule_test:
      - alertname: MeshmpcViolations
        eval_time: 9m
        exp_alerts:
          - exp_labels: {severity: warning, agent: a}
            exp_annotations: {summary: "An agent is outside a limit at more than 5% of steps."}
  - interval: 30s
    input_series:
      - {series: 'meshmpc_violations_total{agent="a"}', values: 0+6x20}
      - {series: 'meshmpc_steps_total', values: 0+600x20}
    alert_rule_test:
      - {alertname: MeshmpcViolations, eval_time: 9m, exp_alerts: []}
  - interval: 1m
    input_series:
      - {series: 'meshmpc_breach_steps_total{agent="a"}', values: 0x29 1x99}
    alert_rule_test:
      - alertname: MeshmpcHardLimitOutOfReach
        eval_time: 45m
        exp_alerts:
          - exp_labels: {severity: warning, agent: a}
            exp_annotations: {summary: "No plan could keep a hard limit, or a meter's limit."}
      - {alertname: MeshmpcHardLimitOutOfReach, eval_time: 120m, exp_alerts: []}
  - interval: 30s
    input_series:
      - {series: 'meshmpc_state_save_failures_total', values: 0+12x20}
    alert_rule_test:
      - alertname: MeshmpcStateNotSaved
        eval_time: 9m
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations: {summary: "The state folder or the record cannot be written."}
  - interval: 30s
    input_series:
      - {series: 'meshmpc_state_save_failures_total', values: 2x20}
    alert_rule_test:
      - {alertname: MeshmpcStateNotSaved, eval_time: 9m, exp_alerts: []}
  - interval: 30s
    input_series:
      - {series: 'meshmpc_link_up{site="a"}', values: 0x130}
    alert_rule_test:
      - alertname: MeshmpcLinkLost
        eval_time: 62m
        exp_alerts:
          - exp_labels: {severity: critical, site: a}
            exp_annotations: {summary: "The link to a site's equipment is down."}
  - interval: 30s
    input_series:
      - {series: 'meshmpc_link_up{site="a"}', values: 1x130}
    alert_rule_test:
      - {alertname: MeshmpcLinkLost, eval_time: 62m, exp_alerts: []}
  - interval: 30s
    input_series:
      - {series: 'meshmpc_input_delivered{signal="a"}', values: 0x130}
    alert_rule_test:
      - alertname: MeshmpcInputNotDelivered
        eval_time: 62m
        exp_alerts:
          - exp_labels: {severity: critical, signal: a}
            exp_annotations: {summary: "An input's writes do not arrive."}
  - interval: 30s
    input_series:
      - {series: 'meshmpc_input_delivered{signal="a"}', values: 1x130}
    alert_rule_test:
      - {alertname: MeshmpcInputNotDelivered, eval_time: 62m, exp_alerts: []}
  - interval: 30s
    input_series:
      - {series: 'meshmpc_input_waiting{signal="a"}', values: 1x130}
    alert_rule_test:
      - alertname: MeshmpcInputWaiting
        eval_time: 62m
        exp_alerts:
          - exp_labels: {severity: critical, signal: a}
            exp_annotations: {summary: "An input is in auto, but control of it has not begun."}
  - interval: 30s
    input_series:
      - {series: 'meshmpc_input_waiting{signal="a"}', values: 0x130}
    alert_rule_test:
      - {alertname: MeshmpcInputWaiting, eval_time: 62m, exp_alerts: []}
  - interval: 30s
    input_series:
      - {series: 'meshmpc_input_following{signal="a"}', values: 0x130}
    alert_rule_test:
      - alertname: MeshmpcActuatorStuck
        eval_time: 62m
        exp_alerts:
          - exp_labels: {severity: warning, signal: a}
            exp_annotations: {summary: "An actuator does not follow its command."}
  - interval: 30s
    input_series:
      - {series: 'meshmpc_input_following{signal="a"}', values: 1x130}
    alert_rule_test:
      - {alertname: MeshmpcActuatorStuck, eval_time: 62m, exp_alerts: []}
  - interval: 30s
    input_series:
      - {series: 'meshmpc_point_ok{role="reading"}', values: 0x130}
      - {series: 'meshmpc_link_up', values: 1x130}
    alert_rule_test:
      - alertname: MeshmpcPointFailing
        eval_time: 62m
        exp_alerts:
          - exp_labels: {severity: warning, role: reading}
            exp_annotations: {summary: "A point cannot be read or written."}
  - interval: 30s
    input_series:
      - {series: 'meshmpc_point_ok{role="reading"}', values: 1x130}
      - {series: 'meshmpc_link_up', values: 1x130}
    alert_rule_test:
      - {alertname: MeshmpcPointFailing, eval_time: 62m, exp_alerts: []}
  - interval: 30s
    input_series:
      - {series: 'meshmpc_input_manual{signal="a"}', values: 1x130}
    alert_rule_test:
      - alertname: MeshmpcInputInManual
        eval_time: 62m
        exp_alerts:
          - exp_labels: {severity: warning, signal: a}
            exp_annotations: {summary: "An input has been left in manual."}
  - interval: 30s
    input_series:
      - {series: 'meshmpc_input_manual{signal="a"}', values: 0x130}
    alert_rule_test:
      - {alertname: MeshmpcInputInManual, eval_time: 62m, exp_alerts: []}
  - interval: 30s
    input_series:
      - {series: 'meshmpc_forecast_stale{signal="a"}', values: 1x130}
    alert_rule_test:
      - alertname: MeshmpcForecastStale
        eval_time: 62m
        exp_alerts:
          - exp_labels: {severity: warning, signal: a}
            exp_annotations: {summary: "A forecast or a price has run out."}
  - interval: 30s
    input_series:
      - {series: 'meshmpc_forecast_stale{signal="a"}', values: 0x130}
    alert_rule_test:
      - {alertname: MeshmpcForecastStale, eval_time: 62m, exp_alerts: []}
  - interval: 30s
    input_series:
      - {series: 'meshmpc_learning_stopped', values: 0 1x20}
    alert_rule_test:
      - alertname: MeshmpcLearningStopped
        eval_time: 9m
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations: {summary: "Learning has given up, and the last good policy is in force."}
  - interval: 30s
    input_series:
      - {series: 'meshmpc_learning_stopped', values: 0x20}
    alert_rule_test:
      - {alertname: MeshmpcLearningStopped, eval_time: 9m, exp_alerts: []}
