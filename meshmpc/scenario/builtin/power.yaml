# The four-area power network of Mallick, Airaldi, Dabiri and De Schutter (Automatica 167, 2024),
# after the Hycon2 benchmark of Riverso and Ferrari-Trecate (arXiv 1207.2000).
name: power
description: Four power areas in a chain follow their loads. Their tie lines are only guessed.
horizon: 5
discount: 0.9
time: continuous
dt: 1.0
simulation: {episodic: true, episode_steps: 100, disturbance_lead: 1}

agents:
  1:
    states: &states
      - {name: angle, unit: rad}
      - {name: speed, unit: pu}
      - {name: mechanical power, unit: pu}
      - {name: valve, unit: pu}
    inputs: &inputs [{name: generation, unit: pu}]
    disturbances: &disturbances [{name: load, unit: pu}]
    parameters: {H: 12, droop: 0.05, D: 0.7, Tt: 0.65, Tg: 0.1, P12: 4.768}
    learn: [offset, lower_shift, upper_shift, b, f, Q, R, P12]
    model:
      A:
        - [0, 1, 0, 0]
        - [-P12 / (2 * H), -D / (2 * H), 1 / (2 * H), 0]
        - [0, 0, -1 / Tt, 1 / Tt]
        - [0, -1 / (droop * Tg), 0, -1 / Tg]
      B: [0, 0, 0, 1 / Tg]
      E: [0, -1 / (2 * H), 0, 0]
      coupling:
        2: [[0, 0, 0, 0], [P12 / (2 * H), 0, 0, 0], [0, 0, 0, 0], [0, 0, 0, 0]]
    cost: &cost
      Q: [500, 0.1, 0.1, 10]
      R: 10
      violation: [500, 0, 0, 0]
      setpoint: {state_per_disturbance: [0, 0, 1, 1], input_per_disturbance: 1}
    limits:
      state: &angle {lower: [-0.1, -.inf, -.inf, -.inf], upper: [0.1, .inf, .inf, .inf]}
      input: {lower: -0.2, upper: 0.2}
    schedule: {steps: {5: 0.15}}
    plant:
      parameters: {P12: 4}
      noise: {enters: disturbance, lower: -0.1, upper: 0.1}
      cost:
        Q: [500, 0.01, 0.01, 10]
        flows:
          - {weight: 0.5, state: [4, 0, 0, 0], neighbours: {2: [-4, 0, 0, 0]}}

  2:
    states: *states
    inputs: *inputs
    disturbances: *disturbances
    parameters: {H: 10, droop: 0.0625, D: 0.9, Tt: 0.4, Tg: 0.1, P21: 3.262, P23: 2.746}
    learn: [offset, lower_shift, upper_shift, b, f, Q, R, P21, P23]
    model:
      A:
        - [0, 1, 0, 0]
        - [-(P21 + P23) / (2 * H), -D / (2 * H), 1 / (2 * H), 0]
        - [0, 0, -1 / Tt, 1 / Tt]
        - [0, -1 / (droop * Tg), 0, -1 / Tg]
      B: [0, 0, 0, 1 / Tg]
      E: [0, -1 / (2 * H), 0, 0]
      coupling:
        1: [[0, 0, 0, 0], [P21 / (2 * H), 0, 0, 0], [0, 0, 0, 0], [0, 0, 0, 0]]
        3: [[0, 0, 0, 0], [P23 / (2 * H), 0, 0, 0], [0, 0, 0, 0], [0, 0, 0, 0]]
    cost: *cost
    limits:
      state: *angle
      input: {lower: -0.1, upper: 0.1}
    schedule: {steps: {15: -0.15}}
    plant:
      parameters: {P21: 4, P23: 2}
      noise: {enters: disturbance, lower: -0.1, upper: 0.1}
      cost:
        Q: [500, 0.01, 0.01, 10]
        flows:
          - {weight: 0.5, state: [4, 0, 0, 0], neighbours: {1: [-4, 0, 0, 0]}}
          - {weight: 0.5, state: [2, 0, 0, 0], neighbours: {3: [-2, 0, 0, 0]}}

  3:
    states: *states
    inputs: *inputs
    disturbances: *disturbances
    parameters: {H: 8, droop: 0.08, D: 0.9, Tt: 0.3, Tg: 0.1, P32: 3.339, P34: 0.073}
    learn: [offset, lower_shift, upper_shift, b, f, Q, R, P32, P34]
    model:
      A:
        - [0, 1, 0, 0]
        - [-(P32 + P34) / (2 * H), -D / (2 * H), 1 / (2 * H), 0]
        - [0, 0, -1 / Tt, 1 / Tt]
        - [0, -1 / (droop * Tg), 0, -1 / Tg]
      B: [0, 0, 0, 1 / Tg]
      E: [0, -1 / (2 * H), 0, 0]
      coupling:
        2: [[0, 0, 0, 0], [P32 / (2 * H), 0, 0, 0], [0, 0, 0, 0], [0, 0, 0, 0]]
        4: [[0, 0, 0, 0], [P34 / (2 * H), 0, 0, 0], [0, 0, 0, 0], [0, 0, 0, 0]]
    cost: *cost
    limits:
      state: *angle
      input: {lower: -0.3, upper: 0.3}
    schedule: {steps: {20: 0.12, 40: -0.12}}
    plant:
      parameters: {P32: 2, P34: 2}
      noise: {enters: disturbance, lower: -0.1, upper: 0.1}
      cost:
        Q: [500, 0.01, 0.01, 10]
        flows:
          - {weight: 0.5, state: [2, 0, 0, 0], neighbours: {2: [-2, 0, 0, 0]}}
          - {weight: 0.5, state: [2, 0, 0, 0], neighbours: {4: [-2, 0, 0, 0]}}

  4:
    states: *states
    inputs: *inputs
    disturbances: *disturbances
    parameters: {H: 8, droop: 0.08, D: 0.7, Tt: 0.6, Tg: 0.1, P43: 3.001}
    learn: [offset, lower_shift, upper_shift, b, f, Q, R, P43]
    model:
      A:
        - [0, 1, 0, 0]
        - [-P43 / (2 * H), -D / (2 * H), 1 / (2 * H), 0]
        - [0, 0, -1 / Tt, 1 / Tt]
        - [0, -1 / (droop * Tg), 0, -1 / Tg]
      B: [0, 0, 0, 1 / Tg]
      E: [0, -1 / (2 * H), 0, 0]
      coupling:
        3: [[0, 0, 0, 0], [P43 / (2 * H), 0, 0, 0], [0, 0, 0, 0], [0, 0, 0, 0]]
    cost: *cost
    limits:
      state: *angle
      input: {lower: -0.1, upper: 0.1}
    schedule: {steps: {40: 0.28}}
    plant:
      parameters: {P43: 2}
      noise: {enters: disturbance, lower: -0.1, upper: 0.1}
      cost:
        Q: [500, 0.01, 0.01, 10]
        flows:
          - {weight: 0.5, state: [2, 0, 0, 0], neighbours: {3: [-2, 0, 0, 0]}}

learning:
  paper:
    rate: 7e-7
    rate_decay: 0.98
    rate_factors: {b: 0.01}  # the paper's model adds 0.1 b
    exploration: 0.5
    exploration_decay: 0.8
    exploration_size: 0.04
    update_every: 100
    memory: 300
    sample: 150
    newest: 100
    iterations: 50
    penalty: 50
    consensus_rounds: 100
