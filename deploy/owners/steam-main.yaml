name: steam-main
horizon: 12
dt: 60
deployment: {period: 1}  # a minute of the simulated plant passes in each second

agents:
  laundry: &building
    states: [{name: temperature, unit: °C}]
    inputs: [{name: steam, unit: t/h}]
    parameters: {loss: 0.45}
    model:
      equations:
        temperature: temperature + 0.3 * (steam - loss * (temperature - 5))
    cost: {Q: 1, move: 0.1, setpoint: {state: 21}}
    limits: {input: {lower: 0, upper: 9}}
    plant: {initial: 15}
  dairy: {<<: *building, parameters: {loss: 0.25}}

shared_limits:
  - {name: main, inputs: {laundry: 1, dairy: 1}, upper: 10, shares: {west: 5, east: 5}}

owners:
  west: {address: "127.0.0.1:7001", certificate: west.crt, agents: [laundry]}
  east: {address: "127.0.0.1:7002", certificate: east.crt, agents: [dairy]}
