name: heat-pumps
description: Four houses have heat pumps that are on or off, and their feeder can carry two.
horizon: 12
dt: 1800
simulation: {episode_steps: 48, episodic: true}  # one day, from midnight

agents:
  ash: &house
    states: [{name: room, unit: °C}]
    inputs:
      - {name: pump, unit: kW, values: [0, 3], min_on: 2, min_off: 2, start_cost: 0.03}
    disturbances: [{name: outside, unit: °C}]
    parameters: {loss: 0.015, gain: 0.3}  # in half an hour
    model:
      equations:
        room: room + loss * (outside - room) + gain * pump
    schedule:
      steps: {0: 0, 4: -2, 14: 1, 20: 5, 32: 3, 40: 1}
      repeat: 48
      forecast: true
    cost:
      price: {steps: {0: 0.06, 12: 0.11, 34: 0.2, 42: 0.11}, repeat: 48}  # of a kW for a step
      violation: 2
    limits:
      state: {lower: 20, upper: 23}
    plant: {initial: 20.4}
  beech: {<<: *house, parameters: {loss: 0.018, gain: 0.32}, plant: {initial: 21}}
  cedar: {<<: *house, parameters: {loss: 0.02, gain: 0.34}, plant: {initial: 21.5}}
  elm: {<<: *house, parameters: {loss: 0.014, gain: 0.26}, plant: {initial: 20.8}}

shared_limits:
  - {name: feeder, inputs: {ash: 1, beech: 1, cedar: 1, elm: 1}, upper: 6}
