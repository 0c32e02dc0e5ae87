# yaml-language-server: $schema=meshmpc.schema.json
#
# Two tanks joined by a pipe, each with a pump and a drain. Put your own network in their place,
# and run `meshmpc check` on this file as you go.
format: 1
name: two-tanks
horizon: 10       # steps that the agents look ahead
discount: 0.95    # a cost one step later counts this much
time: continuous  # the matrices give dx/dt. With `discrete` they give the next state
dt: 2.0           # seconds between steps

agents:
  north:
    # Names and units are optional. They appear in errors, reports and metrics.
    states: [{name: level, unit: m}]
    inputs: [{name: pump, unit: l/s}]

    # What the agent believes: dx/dt = A x + B u + sum of coupling[j] x_j + b.
    # A matrix is a list of rows, or comes from a file: {file: plant.mat, name: A}.
    model:
      A: [[-0.05]]
      B: [[0.02]]                  # leave B out for an agent without inputs
      coupling: {south: [[0.03]]}  # south affects north. It need not be mutual
      # input_coupling: {south: [0.01]}  # if south's input acts on north directly

    # A step costs (x - r)' Q (x - r) + u' R u, and `violation` per unit outside a state limit.
    # A weight is a matrix, its diagonal, or one number.
    cost:
      Q: 10
      R: 0.1
      violation: 100
      setpoint: {state: [1.0], input: [1.0]}

    limits:
      state: {lower: [0.9], upper: [1.5]}  # soft. inf leaves a side open
      input: {lower: [0], upper: [4]}      # hard
      # rate: {lower: [-1], upper: [1]}    # hard: the change of the input in one step
      safe_input: [0]                      # applied when nothing better is known, and on a stop

    # The truth, for the simulator only. What is left out equals the model.
    plant:
      A: [[-0.065]]                            # this tank drains faster than its agent thinks
      noise: {lower: [-0.03], upper: [0.01]}   # uniform, added to the next state
      initial: [1.0]

    # On real equipment: the topic or OPC UA node of each signal.
    # points: {states: [tanks/north/level], inputs: [tanks/north/pump]}

  south:
    states: [{name: level, unit: m}]
    inputs: [{name: pump, unit: l/s}]
    model:
      A: [[-0.05]]
      B: [[0.02]]
      coupling: {north: [[0.03]]}
    cost: {Q: 10, R: 0.1, violation: 100, setpoint: {state: [1.0], input: [1.0]}}
    limits:
      state: {lower: [0.9], upper: [1.5]}
      input: {lower: [0], upper: [4]}
    plant:
      B: [[0.015]]
      noise: {lower: [-0.02], upper: [0.02]}
      initial: [1.0]

# With this, `meshmpc serve` controls equipment in place of the simulator.
# equipment: {url: "mqtt://127.0.0.1:1883"}
