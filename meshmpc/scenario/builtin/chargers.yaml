name: chargers
description: Four cars must be charged in eight hours, as cheaply as a feeder of 8 kW allows.
horizon: 24
dt: 1200
simulation: {episode_steps: 25, episodic: true}

agents:
  first: &car
    states: [{name: energy, unit: kWh}]
    inputs: [{name: power, unit: kW}]
    model: {equations: {energy: energy + 0.95 * power / 3}}  # 20 minutes, at an efficiency of 95%
    cost:
      price: {steps: {0: 0.1, 4: 0.08, 8: 0.05, 12: 0.04, 15: 0.06, 20: 0.09, 24: 0.12}}
      violation: 5
    limits:
      input: {lower: 0, upper: 3.7}
      state: {lower: {steps: {0: 0, 24: 12}}, upper: 16}  # due at step 24
    plant: {initial: 2}
  second: {<<: *car, plant: {initial: 4}}
  third: {<<: *car, plant: {initial: 5}}
  fourth: {<<: *car, plant: {initial: 7}}

shared_limits:
  - {name: feeder, inputs: {first: 1, second: 1, third: 1, fourth: 1}, upper: 8}
