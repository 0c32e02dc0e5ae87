name: building
description: Four rooms stay within a comfort band through winter days, on as little heat as they can.
horizon: 8
discount: 0.95
time: continuous
dt: 1800
simulation: {episode_steps: 96}  # two days

# Each room is two heat capacities: its air and furniture, and its walls. Heat flows between them,
# to the rooms next door and outside. Capacities are in kJ/K and conductances in kW/K.
network:
  shape: grid
  rows: 2
  columns: 2
  agent:
    states: [{name: air, unit: °C}, {name: wall, unit: °C}]
    inputs: [{name: heater, unit: kW}]
    disturbances: [{name: outside, unit: °C}, {name: sun, unit: kW/m²}]
    parameters: {air: 2000, wall: 20000, surface: 0.4, leak: 0.04, facade: 0.05, door: 0.05, window: 2}
    bounds: {air: {lower: 200}, wall: {lower: 2000}, physical: {lower: 0}}
    model:
      A:
        - [-(surface + leak + 2 * door) / air, surface / air]
        - [surface / wall, -(surface + facade) / wall]
      B: [1 / air, 0]
      E: [[leak / air, window / air], [facade / wall, 0]]
      coupling: {neighbour: [[door / air, 0], [0, 0]]}
    cost:
      Q: [0.02, 0]
      R: 0.1
      violation: [5, 0]
      setpoint: {state: [21, 0]}
    limits:
      state: {lower: [20, -inf], upper: [24, inf]}  # the comfort band
      input: {lower: 0, upper: 6}
      safe_input: 2
    schedule:  # the weather forecast, hour by hour
      repeat: 48
      forecast: true
      steps: {
          0: [0.2, 0], 2: [-0.5, 0], 4: [-0.9, 0], 6: [-1.0, 0],
          8: [-0.9, 0], 10: [-0.5, 0], 12: [0.2, 0], 14: [1.0, 0],
          16: [2.0, 0.15], 18: [3.0, 0.29], 20: [4.0, 0.4], 22: [5.0, 0.48],
          24: [5.8, 0.5], 26: [6.5, 0.48], 28: [6.9, 0.4], 30: [7.0, 0.29],
          32: [6.9, 0.15], 34: [6.5, 0], 36: [5.8, 0], 38: [5.0, 0],
          40: [4.0, 0], 42: [3.0, 0], 44: [2.0, 0], 46: [1.0, 0],
      }
    plant:  # draughtier than its drawings, with less sun, and people come and go
      parameters: {air: 2400, leak: 0.065, facade: 0.06, window: 1.4}
      noise: {lower: [-0.15, 0], upper: [0.2, 0]}
      initial: [20.5, 18]
