name: district
description: Three houses with batteries and solar panels share a demand charge.
horizon: 24
dt: 3600
simulation: {episode_steps: 48, episodic: true}  # two days, from midnight

agents:
  north: &house
    states: [{name: energy, unit: kWh}]
    inputs: [{name: charge, unit: kW}, {name: discharge, unit: kW}]
    disturbances: [{name: load, unit: kW}, {name: solar, unit: kW}]
    parameters: {efficiency: 0.95}  # each way
    model:
      equations:
        energy: energy + efficiency * charge - discharge / efficiency  # an hour later
    schedule:  # from this hour on: [load, solar]
      steps: {0: [0.5, 0], 6: [2, 0], 9: [0.8, 2], 11: [0.8, 3.5], 15: [1, 1], 17: [4, 0], 21: [1, 0]}
      repeat: 24
      forecast: true
    meters:
      grid:
        of: load - solar + charge - discharge
        unit: kW
        buy: {steps: {0: 0.15, 7: 0.25, 16: 0.4, 21: 0.25}, repeat: 24}
        sell: 0.05
        per: hour  # so the prices are those of a kWh
    limits:
      input: {lower: 0, upper: 4}
      state: {lower: 0, upper: 10, hard: true}
  east:
    <<: *house
    schedule:
      steps: {0: [0.4, 0], 7: [1.5, 1], 9: [0.5, 4], 13: [0.5, 2], 16: [2, 0], 18: [5, 0], 20: [1, 0]}
      repeat: 24
      forecast: true
  south:
    <<: *house
    schedule:
      steps: {0: [0.8, 0], 6: [2.5, 0], 10: [2, 1.5], 15: [2, 0], 18: [3.5, 0], 22: [1, 0]}
      repeat: 24
      forecast: true

meters:
  transformer:
    of: [north.grid, east.grid, south.grid]
    unit: kW
    peak: {price: 2}  # each kW of the highest reading is paid for once
