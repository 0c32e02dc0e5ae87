# The exothermic stirred tank of Seborg et al., Process Dynamics and Control, three times in series.
name: reactors
description: Three reactors in series change to a higher conversion and back, below 345 K.
horizon: 8
time: continuous
dt: 0.2  # minutes
deployment: {period: 12}
coupling_hold: ramp
simulation: {episode_steps: 60}

agents:
  first: &reactor
    states: [{name: c, unit: mol/l}, {name: T, unit: K}]
    inputs: [{name: jacket, unit: K}]
    parameters: {k: 7.2e10}
    model:
      equations:
        c: 1 - c - k * exp(-8750 / T) * c
        T: 350 - T + 209 * k * exp(-8750 / T) * c + 2.09 * (jacket - T)
    cost:
      Q: [100, 0]
      move: 0.002
      violation: 1
      setpoint: {state: {steps: {0: [0.88, 0], 10: [0.7, 0], 40: [0.85, 0]}}}
    limits:
      input: {lower: 280, upper: 330}
      initial_input: 300
      state: {upper: [inf, 345]}
    plant: {initial: [0.88, 324]}
  second:
    <<: *reactor
    model:
      equations:
        c: first.c - c - k * exp(-8750 / T) * c
        T: first.T - T + 209 * k * exp(-8750 / T) * c + 2.09 * (jacket - T)
    cost:
      Q: [100, 0]
      move: 0.002
      violation: 1
      setpoint: {state: {steps: {0: [0.84, 0], 10: [0.45, 0], 40: [0.75, 0]}}}
    plant: {initial: [0.84, 311]}
  third:
    <<: *reactor
    model:
      equations:
        c: second.c - c - k * exp(-8750 / T) * c
        T: second.T - T + 209 * k * exp(-8750 / T) * c + 2.09 * (jacket - T)
    cost:
      Q: [100, 0]
      move: 0.002
      violation: 1
      setpoint: {state: {steps: {0: [0.82, 0], 10: [0.3, 0], 40: [0.65, 0]}}}
    plant: {initial: [0.82, 305]}
