name: platoon
description: Four trucks follow a speed profile up a slope, each watching only the one ahead.
horizon: 12
discount: 0.95
time: continuous
dt: 0.2
simulation: {episode_steps: 150}

# Each truck's state is how far it is from its slot, 8 m behind the slot of the truck ahead, and
# from the convoy's speed. Its engine lags: da/dt = (gain · command - a) / lag. The known
# disturbance is the acceleration of the slots. The gap to the truck ahead must stay above 7.6 m.
agents:
  lead:
    states: &states
      - {name: position, unit: m}
      - {name: speed, unit: m/s}
      - {name: acceleration, unit: m/s²}
    inputs: &inputs [{name: command, unit: m/s²}]
    disturbances: &disturbances [{name: convoy acceleration, unit: m/s²}]
    parameters: &guess {lag: 0.3, gain: 1.0}
    bounds: &bounds {lag: {lower: 0.05}, gain: {lower: 0.1}}
    model: &model
      A: [[0, 1, 0], [0, -0.02, 1], [0, 0, -1 / lag]]
      B: [0, 0, gain / lag]
      E: [0, -1, 0]
    cost: {Q: [1, 1, 0], R: 0.2, terminal: riccati, setpoint: &follow {input_per_disturbance: 1}}
    limits: {input: &pedal {lower: -4, upper: 2}, rate: &jerk {lower: -1.5, upper: 1.5}}
    schedule: &profile {steps: {20: 0.8, 45: 0, 90: -1.6, 102: 0}, repeat: 150, forecast: true}
    plant:
      parameters: {lag: 0.4, gain: 0.95}
      b: [0, -0.15, 0]  # the slope
      noise: &gusts {lower: [0, -0.03, 0], upper: [0, 0.03, 0]}

  second:
    states: *states
    inputs: *inputs
    disturbances: *disturbances
    parameters: *guess
    bounds: *bounds
    model: *model
    cost:
      Q: [0.2, 0.5, 0]
      R: 0.2
      terminal: riccati
      setpoint: *follow
      terms:  # close up to 7.7 m, for the slipstream
        - {weight: 2, target: -0.3, state: [-1, 0, 0], neighbours: {lead: [1, 0, 0]}}
    limits:
      input: *pedal
      rate: *jerk
      coupled:
        - name: gap less 8 m
          state: [-1, 0, 0]
          neighbours: {lead: [1, 0, 0]}
          lower: -0.4
          violation: 50
    schedule: *profile
    plant: {parameters: {lag: 0.7, gain: 0.75}, b: [0, -0.15, 0], noise: *gusts}

  third:
    states: *states
    inputs: *inputs
    disturbances: *disturbances
    parameters: *guess
    bounds: *bounds
    model: *model
    cost:
      Q: [0.2, 0.5, 0]
      R: 0.2
      terminal: riccati
      setpoint: *follow
      terms:  # close up to 7.7 m, for the slipstream
        - {weight: 2, target: -0.3, state: [-1, 0, 0], neighbours: {second: [1, 0, 0]}}
    limits:
      input: *pedal
      rate: *jerk
      coupled:
        - name: gap less 8 m
          state: [-1, 0, 0]
          neighbours: {second: [1, 0, 0]}
          lower: -0.4
          violation: 50
    schedule: *profile
    plant: {parameters: {lag: 0.35, gain: 1.1}, b: [0, -0.1, 0], noise: *gusts}

  fourth:
    states: *states
    inputs: *inputs
    disturbances: *disturbances
    parameters: *guess
    bounds: *bounds
    model: *model
    cost:
      Q: [0.2, 0.5, 0]
      R: 0.2
      terminal: riccati
      setpoint: *follow
      terms:  # close up to 7.7 m, for the slipstream
        - {weight: 2, target: -0.3, state: [-1, 0, 0], neighbours: {third: [1, 0, 0]}}
    limits:
      input: *pedal
      rate: *jerk
      coupled:
        - name: gap less 8 m
          state: [-1, 0, 0]
          neighbours: {third: [1, 0, 0]}
          lower: -0.4
          violation: 50
    schedule: *profile
    plant: {parameters: {lag: 0.8, gain: 0.7}, b: [0, -0.2, 0], noise: *gusts}
