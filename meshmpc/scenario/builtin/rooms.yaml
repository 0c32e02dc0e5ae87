name: rooms
description: Three rooms with air sensors alone stay comfortable by day, on the cheapest heat.
horizon: 16
time: continuous
dt: 0.5  # hours
deployment: {period: 1800}
simulation: {episode_steps: 96}  # two days, from midnight

# Capacities are in kWh/K, resistances in K/kW, the door's conductance in kW/K and the window in m².
agents:
  west: &room
    states: [air, wall]
    inputs: [{name: heater, unit: kW}]
    outputs: [{name: temperature, unit: °C}]
    disturbances: [{name: outside, unit: °C}, {name: sun, unit: kW/m²}]
    parameters: &size {k: 0.55, doors: 1, Ra: 29.38, Ri: 0.4788, Ci: 1.183, Cm: 3.987, G: 0.05, s: 2.845}
    model:
      equations:
        air: ((outside - air) / (k * Ra) + (wall - air) / (k * Ri) + G * (middle.air - doors * air) + k * s * sun + heater) / (k * Ci)
        wall: &wall (air - wall) / (k * Ri * k * Cm)
      outputs: [air]
    estimator: {sensor_noise: 0.05}
    cost: {price: {steps: {0: 0.05, 12: 0.15, 44: 0.05}, repeat: 48}, violation: 5}
    limits:
      input: {lower: 0, upper: 4}
      output:
        lower: {steps: {0: 17, 14: 21, 38: 17}, repeat: 48}
        upper: {steps: {0: 26, 14: 24, 38: 26}, repeat: 48}
    schedule:  # the weather
      repeat: 48
      forecast: true
      series: [
        [-0.83, 0], [-1.17, 0], [-1.46, 0], [-1.70, 0], [-1.86, 0], [-1.97, 0],
        [-2.00, 0], [-1.97, 0], [-1.86, 0], [-1.70, 0], [-1.46, 0], [-1.17, 0],
        [-0.83, 0], [-0.44, 0], [0.00, 0], [0.47, 0], [0.96, 0], [1.48, 0.0585],
        [2.00, 0.115], [2.52, 0.167], [3.04, 0.212], [3.53, 0.249], [4.00, 0.277], [4.44, 0.294],
        [4.83, 0.3], [5.17, 0.294], [5.46, 0.277], [5.70, 0.249], [5.86, 0.212], [5.97, 0.167],
        [6.00, 0.115], [5.97, 0.0585], [5.86, 0], [5.70, 0], [5.46, 0], [5.17, 0],
        [4.83, 0], [4.44, 0], [4.00, 0], [3.53, 0], [3.04, 0], [2.52, 0],
        [2.00, 0], [1.48, 0], [0.96, 0], [0.47, 0], [0.00, 0], [-0.44, 0],
      ]
    plant: {initial: [19, 19], sensor_noise: 0.05}
  middle:
    <<: *room
    parameters: {<<: *size, doors: 2}
    model:
      equations:
        air: ((outside - air) / (k * Ra) + (wall - air) / (k * Ri) + G * (west.air + east.air - doors * air) + k * s * sun + heater) / (k * Ci)
        wall: *wall
      outputs: [air]
  east: {<<: *room, parameters: {<<: *size, k: 0.45}}
