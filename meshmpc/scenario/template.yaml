# yaml-language-server: $schema=meshmpc.schema.json
#
# Two tanks joined by a pipe, each with a pump, a drain and a level sensor. Put your own network in
# their place, and run `meshmpc check` on this file as you go.
format: 1
name: two-tanks
horizon: 15       # steps that the agents look ahead
time: continuous  # the matrices give dx/dt. With `discrete` they give the next state
dt: 2.0           # seconds between steps

agents:
  north:
    # Names and units are optional. They appear in errors, reports and metrics.
    states: [level, flow]
    inputs: [{name: pump, unit: l/s}]
    # What the sensors give. A reading outside its range counts as missing.
    outputs: [{name: level, unit: m, range: [-10, 10]}]

    # What the agent believes: dx/dt = A x + B u + sum of coupling[j] x_j, and y = C x.
    # A matrix is a list of rows, or comes from a file: {file: plant.mat, name: A}.
    # Gains, time constants and dead times from a step test go under `responses` instead.
    model:
      A: [[-0.05, 0.02], [0, -0.5]]
      B: [0, 0.5]                             # leave B out for an agent without inputs
      C: [[1, 0]]                             # leave C out if every state is measured
      coupling: {south: [[0.03, 0], [0, 0]]}  # south's states affect north. It need not be mutual
      # input_coupling: {south: [0.01, 0]}    # if south's input acts on north directly
      # dead_time: 3                          # seconds before the pump acts
      operating_point: {state: [1, 1], input: 1}  # the matrices act on deviations from it

    # A Kalman filter estimates the states, and a bias that removes any steady offset.
    estimator: {sensor_noise: 0.005}  # a standard deviation

    # A step costs output * (y - set-point)^2 + move * (change of u)^2, and `violation` for each
    # unit outside a limit. A weight is a matrix, its diagonal, or one number.
    cost:
      output: 10
      move: 0.1
      violation: 100
      setpoint: {output: 1.0}  # or over time: {steps: {0: 1.0, 50: 1.2}}

    limits:
      output: {lower: 0.98, upper: 1.5}  # soft. inf leaves a side open
      input: {lower: 0, upper: 4}        # hard
      # rate: {lower: -1, upper: 1}      # hard: the change of the input in one step
      safe_input: 0                      # applied when nothing better is known, and on a stop

    # The truth, for the simulator only. What is left out equals the model.
    plant:
      b: [-0.005, 0]            # this tank leaks, which its agent does not know
      noise: {std: [0.01, 0]}   # added to the next state
      sensor_noise: 0.005

    # On real equipment: the topic or OPC UA node of each signal.
    # points: {outputs: [tanks/north/level], inputs: [tanks/north/pump]}

  south:
    states: [level, flow]
    inputs: [{name: pump, unit: l/s}]
    outputs: [{name: level, unit: m}]
    model:
      A: [[-0.05, 0.02], [0, -0.5]]
      B: [0, 0.5]
      C: [[1, 0]]
      coupling: {north: [[0.03, 0], [0, 0]]}
      operating_point: {state: [1, 1], input: 1}
    estimator: {sensor_noise: 0.005}
    cost: {output: 10, move: 0.1, violation: 100, setpoint: {output: 1.0}}
    limits:
      output: {lower: 0.98, upper: 1.5}
      input: {lower: 0, upper: 4}
    plant: {B: [0, 0.4], noise: {std: [0.01, 0]}, sensor_noise: 0.005}

# With this, `meshmpc serve` controls equipment in place of the simulator.
# equipment: {url: "mqtt://127.0.0.1:1883"}
