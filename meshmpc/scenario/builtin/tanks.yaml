# Johansson's quadruple tank (IEEE TCST 8(3), 2000), at its minimum-phase setting.
name: tanks
description: Two pumps feed four tanks, of which two have noisy sensors. One springs a leak.
horizon: 40
time: continuous
dt: 5
simulation: {episode_steps: 400}

agents:
  north:
    states: [h1, h3]
    inputs: [{name: pump, unit: V}]
    outputs: [{name: level, unit: cm}]
    model:
      A: [[-0.01604, 0.04393], [0, -0.04393]]
      B: [0.08325, 0]
      C: [[1, 0]]
      input_coupling: {south: [0, 0.04786]}
      operating_point: {state: [12.263, 1.634], input: 3}
    estimator: {sensor_noise: 0.1}
    cost: {output: 1, move: 1, setpoint: {output: {steps: {0: 12.263, 20: 13.263}, forecast: false}}}
    limits: {input: {lower: 0, upper: 10}}
    plant:
      sensor_noise: 0.1
      parameters: {g: 981, leak: 0}
      changes: [{step: 150, parameters: {leak: 2}}]
      equations:
        - (0.071 * (sqrt(2 * g * max(h3, 0)) - sqrt(2 * g * max(h1, 0))) + 0.7 * 3.33 * pump - leak) / 28
        - (0.4 * 3.35 * south.pump - 0.071 * sqrt(2 * g * max(h3, 0))) / 28

  south:
    states: [h2, h4]
    inputs: [{name: pump, unit: V}]
    outputs: [{name: level, unit: cm}]
    model:
      A: [[-0.01103, 0.03323], [0, -0.03323]]
      B: [0.06281, 0]
      C: [[1, 0]]
      input_coupling: {north: [0, 0.03122]}
      operating_point: {state: [12.783, 1.409], input: 3}
    estimator: {sensor_noise: 0.1}
    cost: {output: 1, move: 1}
    limits: {input: {lower: 0, upper: 10}}
    plant:
      sensor_noise: 0.1
      parameters: {g: 981}
      equations:
        - (0.057 * (sqrt(2 * g * max(h4, 0)) - sqrt(2 * g * max(h2, 0))) + 0.6 * 3.35 * pump) / 32
        - (0.3 * 3.33 * north.pump - 0.057 * sqrt(2 * g * max(h4, 0))) / 32
